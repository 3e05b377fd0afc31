# One source that loses half its updates, and is late once its age is past 4 slots.
scheme: tdma
channel: {name: erasure, success: 0.5}
penalty: {name: deadline, limit: 4}
system: {sources: 1, max_rounds: 1, power_db: unlimited}
