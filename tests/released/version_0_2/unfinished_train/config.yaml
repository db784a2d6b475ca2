output_dir: unfinished_train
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
checkpoint: null
grid:
  range_m: [-32.0, -16.0, -3.0, 32.0, 16.0, 1.0]
  voxel_m: null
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
  short_lists: true
  keep_assignment: true
  packet_fill: 0.9
  inversion: plain
  selection: true
  threshold: 0.01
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
frames: null
device: auto
precision: fp32
model:
  grid:
    range_m: [-140.8, -40.0, -3.0, 140.8, 40.0, 1.0]
    voxel_m: 0.4
    slices: 1
  max_points: 16
  encoder: code
  features: 8
  pooling: count_mean
  receiver: aware
  map_width: 8
  stages:
  - {width: 8, layers: 1, stride: 2, up_width: 8}
  neck: []
  anchors: null
  score_threshold: 0.35
  nms_iou: 0.15
  norm_momentum: 0.1
  fuse_at: pillars
  fuses_inside: false
train:
  warm_start: null
  steps: 4
  batch_size: 3
  crop_m: 24.0
  crops_per_frame: 2
  background_share: 0.1
  far_crop_share: 0.0
  targets: sensed
  augment: true
  distorted_share: 0.0
  masked_share: 0.0
  pasted_share: 0.0
  overgrown_share: 0.0
  multipath_share: 0.0
  hidden_helper_share: 0.0
  lift_m: 0.2
  score_weight: 1.0
  iou_exponent: 1.0
  balanced_scores: true
  learning_rate: 0.004
  weight_decay: 0.05
  freeze_encoder: false
  only_second_stage: false
  freeze_norms: false
  merge_clouds: false
  plan_ahead: true
  power_dbm: [-28.0, 20.0]
  deadline_ms: [0.2, 5.0]
  digital_share: 0.2
  perfect_share: 0.15
  ego_only_share: 0.05
  impaired_share: 1.0
  validate_every: 1000
  save_every: 2
  workers: 0
validation: {root: null, frames: 1}
