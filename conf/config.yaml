defaults:
  - _self_
  - studies
  - model: vgg11
  - activation: null # null leaves it to the model
  - data: digits
  - selector: thesis
  - profile: quick
  - schedule: constant
  - experiment: null

seed: 0
dense_seed: null # lets runs with several seeds retrain one dense model; null means seed
device: auto # auto, cpu, cuda or mps
checkpoint_seconds: 300 # also at the end of every epoch

paths:
  runs: runs/${profile.name}
  results: results/${profile.name}

wandb:
  mode: ${oc.env:WANDB_MODE,offline} # offline, online or disabled
  project: ${oc.env:WANDB_PROJECT,alsh}
  entity: ${oc.env:WANDB_ENTITY,null}
  dir: ${oc.env:WANDB_DIR,null} # null means the run's own folder
  name: ${oc.env:WANDB_NAME,null} # null means that folder's name
  group: ${oc.env:WANDB_RUN_GROUP,null} # null gives the jobs of a sweep one group
  tags: ${oc.env:WANDB_TAGS,null} # a list, or text with commas
  notes: ${oc.env:WANDB_NOTES,null}
  job_type: ${oc.env:WANDB_JOB_TYPE,null} # null means baseline, retrain, study or ranking
  save_model: false # true also logs model.pt, as an artifact

data:
  root: null # a folder, its parent or an archive; null means ./data
  download: true
  validation: 0.04 # share of the training split that is held out; data=folder may hold out more
  limit: null # at most this many images per split
  shift: 2 # pixels; 224-pixel models take random resized crops instead

warm_up: # before the baseline, train the classifier alone on cached features, with Adam
  epochs: 0
  lr: 0.0002
  batch_size: 256

baseline:
  epochs: 16
  optimizer: sgd # sgd or adam
  lr: 0.1
  decay: triangle # triangle, linear, step or none
  batch_size: 128
  momentum: 0.9
  weight_decay: 0.001
  label_smoothing: 0.1
  clip: null
  precision: auto # fp32, bf16, or auto: our Winograd kernels on a CPU, else bf16 if the device has it
  epoch_images: null # images per epoch; null means all

retrain:
  optimizer: adam
  lr: 0.001
  warmup_steps: 50
  decay: linear # starts after the last replacement
  decay_epochs: 30 # between the tenfold falls of decay=step
  batch_size: 64
  momentum: 0.9
  weight_decay: 0.01
  label_smoothing: 0.1
  clip: 2.0 # largest gradient norm
  distillation: 0.7 # weight of the dense model's soft targets in the loss
  precision: auto
  epoch_images: null
  freeze_first: false # keep the first convolution as it is
  cache_first: true # with freeze_first: compute its outputs once, with no augmentation

schedule:
  replacements: null # layers, from the top down; null means all but the first
  gap: 1 # epochs between replacements; 0 replaces all at once
  post_epochs: 3 # epochs once the last layer has its final form
  growth: 0 # epochs added to each later gap
  patience: null # replace early after this many epochs without a lower validation loss
  min_delta: 0.01 # a smaller fall in the loss does not count
  start_tables: null # begin each layer with this many tables, and remove one per epoch
  ramp_epochs: 0 # epochs over which each layer's keep falls to its final value
  update: epoch # rehash the filters: epoch, step or never
  update_scope: all # all filters, or only the used ones
  refit: false # refit calibrated and fixed selectors every epoch
  equalize: false # first give each layer's filters one norm, as alsh.equalize_norms does
  calibration_images: 4096

search: # `alsh search`
  trials: 24
  random_trials: 8 # Optuna draws these at random, and learns from them for the rest
  parallel: null # trials at once; null means 1, or 4 through a launcher
  space: # a list is a choice, low and high a range, null leaves a key out; __ stands for a dot
    selector__bits: [3, 4, 5, 6]
    selector__tables: [2, 3, 5]
    retrain__lr: { low: 0.0002, high: 0.002, log: true }
