models: [distilbert/distilgpt2, HuggingFaceTB/SmolLM2-135M-Instruct, google/flan-t5-small] # or folders
texts: # books in the data folder, or modules of Python's own library
  calibration: 1342-0.txt # Pride and Prejudice; a later part of it tunes each method
  test: 1661-8.txt # The Adventures of Sherlock Holmes
  others: { German: 22367-8.txt, code: argparse.py } # Die Verwandlung
tokens: { calibration: 4096, validation: 2048, test: 2048, other: 512 }
agreement: 0.9995 # on the validation text, to reach 0.999 on others
most_candidates: 4096
rounds: 31
prompts: 8
new_tokens: 48
