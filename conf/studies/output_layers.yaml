models: [distilbert/distilgpt2, HuggingFaceTB/SmolLM2-135M-Instruct, google/flan-t5-small] # or folders
texts: # books in the data folder, or modules of Python's own library
  calibration: 1342-0.txt # Pride and Prejudice; a later part of it tunes each method
  test: 1661-0.txt # The Adventures of Sherlock Holmes
  others: { German: 22367-8.txt, code: argparse.py } # Die Verwandlung
tokens: { calibration: 4096, validation: 2048, test: 2048, other: 512 }
agreement: 0.9995 # on the validation text, to reach 0.999 on others
most_candidates: 4096
rounds: 31
prompts: 8
new_tokens: 48
decodings: # arguments of generate, beside greedy decoding; `allowed` is a pattern for each token's text
  numbers: { allowed: " ?[0-9]+" }
  sampled: { do_sample: true, top_k: 50 } # transformers' default
  sampled_from_all: { do_sample: true, top_k: 0 }
  penalised: { do_sample: true, top_k: 50, top_p: 0.9, temperature: 0.7, repetition_penalty: 1.2 }
  beams: { num_beams: 2 }
timed_models: 1 # the first so many are timed with each decoding, and the others only greedily
models_with_peers: 3 # the first so many; tuning the peers takes minutes for each
