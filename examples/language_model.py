"""Tunes a pretrained GPT-2 in blocks, on a text file: python language_model.py text.txt [model]

Every block's head is the model's own output layer, which is tied to its embedding. The model is a
name on the Hugging Face hub, or a folder. It needs `pip install transformers`. The tuned model goes
to the folder `tuned`, which transformers opens.
"""

import sys
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer, pipeline

import dfkernels

NAME, LENGTH = "distilbert/distilgpt2", 64


class Layers(nn.Module):
    """Runs some of GPT-2's layers. The first block also embeds the tokens."""

    def __init__(self, layers, *embeddings):
        super().__init__()
        self.layers, self.embeddings = layers, nn.ModuleList(embeddings)

    def forward(self, x):
        if self.embeddings:
            tokens, places, dropout = self.embeddings
            x = dropout(tokens(x) + places.weight[: x.shape[1]])
        for layer in self.layers:
            x = layer(x)
            x = x[0] if isinstance(x, tuple) else x  # as before transformers 5
        return x


def pretrained(name=NAME):
    # With this kind of attention, a layer that is given no mask is causal.
    return AutoModelForCausalLM.from_pretrained(name, attn_implementation="sdpa").train()


def in_blocks(model=None, size=2):
    """The blocks hold the model's own modules, so training them trains it."""
    model = model or pretrained()
    body = model.transformer
    blocks = [Layers(body.h[:size], body.wte, body.wpe, body.drop)]
    blocks += [Layers(body.h[first : first + size]) for first in range(size, len(body.h), size)]
    head = nn.Sequential(body.ln_f, model.lm_head)
    return dfkernels.LocalNetwork(blocks, heads=[head] * len(blocks))


def passages(text, name=NAME):
    """Returns the text's tokens in rows, and the token that follows each."""
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids)
    rows = tokens.unfold(0, LENGTH + 1, LENGTH)
    return rows[:, :-1], rows[:, 1:]


def next_token(scores, targets):
    return F.cross_entropy(scores.flatten(0, 1), targets.flatten())


if __name__ == "__main__":
    text, name = Path(sys.argv[1]).read_text("utf-8-sig"), sys.argv[2] if sys.argv[2:] else NAME
    cut = len(text) * 9 // 10
    run = dfkernels.train(
        passages(text[:cut], name),
        model=in_blocks(model := pretrained(name)),
        loss=next_token,
        optimizer=partial(torch.optim.AdamW, lr=1e-4, fused=True),
        val=passages(text[cut:], name),
        epochs=1,
        batch_size=4,
    )
    print(f"held-out loss {run.history[-1]['val_loss']:.3f}")
    model.save_pretrained("tuned")
    AutoTokenizer.from_pretrained(name).save_pretrained("tuned")
    print(
        pipeline("text-generation", "tuned")(text[cut:][:20], max_new_tokens=20)[0][
            "generated_text"
        ]
    )
