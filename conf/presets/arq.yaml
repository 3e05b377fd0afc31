# One source that loses half its updates, and may send in 40% of the slots.
# At a rate of 1 a transmission spends a power of 1, so the budget is that share: 10·log10(0.4).
scheme: tdma
channel: {name: erasure, success: 0.5}
system: {sources: 1, rate: 1, max_rounds: 1, power_db: -3.979400086720376}
