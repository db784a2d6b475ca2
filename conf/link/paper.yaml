# The link as the paper describes it.
dealt_blocks: false
short_grant: false
spare_subcarriers: 0
iq: false
selection: false
admission: false
power_control: nominal
# It is ideal: control never fails, the channel is known, and there is no deadline.
control_rate_mbps: 12
channel_knowledge: perfect
deadline_ms: null
# The digital baselines are not tuned.
bits: 4
box_code: fine
box_merge: best
