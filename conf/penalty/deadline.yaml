name: deadline
limit: 10  # slots, per source
