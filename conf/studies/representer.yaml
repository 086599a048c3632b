datasets: [adult, phishing, skin, abalone, susy, yearmsd]
steps: 1200
other_reductions: [20, 200] # for the figure
candidates: # the one closest to the network on the validation rows is scored
  - { kernel: { dimension: 4, bits: 1, width: 0.5 }, columns: 6 }
  - { kernel: { dimension: 4, bits: 1, width: 1.0 }, columns: 8 }
  - { kernel: { dimension: 8, bits: 2, width: 2.0 }, columns: 16 }
own: # set path to study your own LIBSVM or CSV file instead
  path: null
  test_path: null
  label: null
  ignore: [] # columns to leave out, by name or index
  task: auto
  hidden: [256, 128]
  reduction: 20
known: # networks and reductions are the paper's
  adult: { files: [a9a, a9a.txt], test_files: [a9a.t], task: classification, hidden: [512, 256, 128], reduction: 114 }
  phishing: { files: [phishing, phishing.txt], task: classification, hidden: [512, 256, 128], reduction: 51 }
  skin: { files: [skin_nonskin, skin_nonskin.txt], task: classification, hidden: [256, 128, 64], reduction: 17.8 }
  abalone: { files: [abalone, abalone.txt], task: regression, hidden: [256, 128], reduction: 46 }
  susy: { files: [SUSY, SUSY.csv], label: first, task: classification, hidden: [1024, 512, 256, 128, 64], reduction: 14 }
  yearmsd:
    files: [YearPredictionMSD, YearPredictionMSD.txt]
    test_files: [YearPredictionMSD.t]
    label: first
    task: regression
    hidden: [1024, 512, 256, 128]
    reduction: 50
  breast-cancer: { sklearn: breast_cancer, task: classification, hidden: [256, 128], reduction: 30 }
  wine: { sklearn: wine, task: classification, hidden: [256, 128], reduction: 30 }
  diabetes: { sklearn: diabetes, task: regression, hidden: [256, 128], reduction: 30 }
