name: trace
states: auto
smoothing: auto
rule: null
