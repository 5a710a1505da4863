"""Labels messages with an exported model, and without craft: python ask.py FOLDER MESSAGE..."""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer, logging

logging.disable_progress_bar()
folder, *messages = sys.argv[1:]
tokenizer, model = AutoTokenizer.from_pretrained(folder), AutoModelForCausalLM.from_pretrained(folder)
for message in messages:
    chat = [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": f'Label this: "{message}"'},
    ]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
    reply = model.generate(**prompt, max_new_tokens=6, do_sample=False)[0, prompt["input_ids"].shape[1] :]
    print(message, "->", tokenizer.decode(reply, skip_special_tokens=True))
