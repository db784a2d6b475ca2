output_dir: unfinished_reproduce
overwrite: false
dataset:
  pose_error_m: 0.0
  heading_error_deg: 0.0
  delay_ms: 0.0
  root: null
  split: null
  ego: first
  max_agents: 5
  radio_range_m: 70.0
  truth_range_m: [-32.0, -16.0, -3.0, 32.0, 16.0, 1.0]
  label_frame: world
  strict: false
  cache_dir: null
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
checkpoint: compact
grid:
  range_m: [-32.0, -16.0, -3.0, 32.0, 16.0, 1.0]
  voxel_m: null
score_threshold: null
scheme: refined
link:
  dealt_blocks: false
  spare_subcarriers: 0
  iq: false
  selection: false
  threshold: 0.3
  airtime_budget_ms: null
  admission: false
  admission_snr_db: -13.0
  power_control: nominal
  snr_aware: true
  ego_transmits: true
  pooling: null
  max_norm: null
  weights: []
  waiver: dataset
  bits: 4
  control_rate_mbps: 12.0
  node_budget: 20000000
  symbol_level: false
  rule: null
channel:
  subcarriers: 26
  spacing_khz: 120.0
  carrier_ghz: 5.9
  coherence_symbols: 128
  helper_loss_db: []
  csi_error_db: null
  phase_error_deg: 0.0
  timing_error_ns: 0.0
  speed_kmh: 0.0
  csi_age_ms: 0.5
  path_gain_db: -15.0
  noise_dbm: -40.0
  k_factor_db: 3.0
  _target_: airfusion_perception.radio.flat.Rician
power_dbm: 20.0
seed: 0
frames: 1
device: auto
precision: fp32
voxeliser: builtin
workers: 1
pictures: 0
reproduce:
  only: perception
  draws: 1000
  power_dbm: [0.0]
