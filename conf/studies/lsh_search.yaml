dataset: cifar10
side: 8
queries: 1000
candidates: [16, 24, 32, 48, 64, 96, 128]
tables: 16 # these three are for the classic hash tables, which run on the thumbnails only
extra_bits: 0
probes: [1, 4, 16, 48]
crops: { side: 6, counts: [100000] } # of half an image's width
sentences: # needs transformers, and these books in the data folder
  model: sentence-transformers/all-MiniLM-L6-v2
  texts: [1342-0.txt, 1661-0.txt]
  count: 20000
tokens: { model: distilbert/distilgpt2 } # needs transformers; null leaves them out
