name: trace
mean_gain_db: 0.0  # per source
path: null  # required; per source
column: null  # a name or a number from 1; per source
unit: null  # required: db, loss_db, linear, amplitude
missing: []  # values that mean no reading
where: null  # the rows to keep, such as {node:A}; per source
