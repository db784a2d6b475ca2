output_dir: unfinished_sweep
overwrite: false
dataset:
  pose_error_m: 0.0
  height_error_m: 0.0
  heading_error_deg: 0.0
  delay_ms: 0.0
  fixed_delay_ms: 0.0
  format: opv2v
  root: null
  split: null
  ego: first
  max_agents: 5
  radio_range_m: 70.0
  truth_range_m: [-140.0, -40.0, -3.0, 140.0, 40.0, 1.0]
  classes: null
  strict: false
  cache_dir: null
  label_frame: world
  cloud_frame: sensor
  pose_direction: to_world
  pose_angles: degrees
  label_angles: degrees
  angle_order: roll_yaw_pitch
  label_extent: half
  right_handed: false
  sensor_height_m: 1.9
  body_m: [-1.95, 2.95, 1.1]
  intensity_scale: null
  tick_ms: null
  simulation:
    series: tests
    scenes: 2
    frames_per_scene: 2
    min_agents: 3
    max_agents: 3
    rings: [32]
    roadside_share: 0.0
    even_length_share: 0.4
    encoding: binary
checkpoint: hardy
grid: {range_m: null, voxel_m: null}
fuse_at: null
score_threshold: null
mark_helpers: null
second_stage: null
scheme: refined
link:
  deadline_ms: auto
  airtime_budget_ms: null
  control_rate_mbps: null
  channel_knowledge: pilots
  pilot_repeats: null
  short_lists: false
  keep_assignment: true
  packet_fill: 0.9
  inversion: plain
  selection: true
  threshold: 0.3
  pooling: null
  weights: []
  ego_transmits: false
  dealt_blocks: true
  short_grant: true
  padded_blocks: true
  pilots_first: true
  spare_subcarriers: 2
  iq: true
  power_control: variance
  snr_aware: true
  max_norm: null
  symbol_level: false
  senders_apart: true
  admission: true
  admission_snr_db: -7.0
  node_budget: 20000000
  rule: null
  waiver: frame
  bits: null
  box_code: tight
  box_merge: average
  plugged_in: []
channel:
  subcarriers: 26
  spacing_khz: 120.0
  carrier_ghz: 5.9
  coherence_symbols: 128
  helper_loss_db: []
  antennas: 1
  csi_error_db: null
  phase_error_deg: 0.0
  timing_error_ns: 0.0
  speed_kmh: 0.0
  csi_age_ms: 0.5
  peak_limit_db: null
  frequency_offset_hz: 0.0
  path_gain_db: -15.0
  noise_dbm: -40.0
  k_factor_db: 3.0
  _target_: airfusion_perception.radio.flat.Rician
power_dbm: 20.0
seed: 0
frames: 3
device: auto
precision: fp32
voxeliser: builtin
correct: {pose: false, delay: false, usual_error_m: null, usual_error_deg: null, min_confidence: 0.4,
  query: false, seen_cars: last, seen_score: 0.75, query_share: 0.2}
score_at: capture
workers: 1
pictures: 0
sweep:
  power_dbm: [-10.0, 10.0]
  scheme: [refined, digital_sparse]
  max_agents: []
  deadline_ms: []
  seed: []
  variants: []
  one_truth: true
