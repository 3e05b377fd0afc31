# Five battery-powered sensors, 50 to 800 m from their gateway, on one 868 MHz channel.
#   python -m aoitorch.solve config=examples/five_sensors.yaml
scheme: oma
system:
  sources: 5
  levels: 32
  max_age: auto
deployment:
  packet_bytes: 32
  slot_ms: 20
  bandwidth_hz: 125000
  carrier_mhz: 868
  path_loss_exponent: 3.3
  noise_figure_db: 6
  distance_m: [50, 100, 200, 400, 800]
  power_dbm: 0  # averaged over all slots
  peak_power_dbm: 14
  battery_mwh: 9000  # about one lithium AA cell
