name: tdma
subchannels: 1  # L, or auto
