name: index
tolerance: 1.0e-4
slots: null
seed: 0
