# The link as the paper describes it.
dealt_blocks: false
spare_subcarriers: 0
iq: false
selection: false
admission: false
power_control: nominal
