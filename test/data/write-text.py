"""Writes test/fixtures/text: a small BERT encoder, three kinds of tokenizer, and the ids that Python gives with each.

Usage: python write-text.py FOLDER
Needs the packages of .ci/requirements.txt.
"""

import json
import sys
import warnings
from pathlib import Path

import tokenizers
import torch
import transformers
from tokenizers import models, normalizers, pre_tokenizers, processors, trainers

CORPUS = [
    "the film is good , and the cast is great .",
    "this story was bad ; its end was dull !",
    "a fine plot , a poor script , and very awful music",
    "we saw it twice with zeal , quickly , in 2019 ?",
] * 3
TEXTS = [
    "The film is good.",
    "  Très   DULL,\tnaïve\nmusic ",
    "unknown 日本 😀 words",
    "[SEP] <s> and </s>",
    "the cast is great and the story was very very bad and its end was dull",
]
LENGTHS = [12, 13, 200]


def word_piece():
    specials = ["[PAD]", "[UNK]", "[CLS]", "[SEP]"]
    tokenizer = tokenizers.Tokenizer(models.WordPiece(unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.train_from_iterator(CORPUS, trainers.WordPieceTrainer(vocab_size=200, special_tokens=specials))
    tokenizer.post_processor = processors.TemplateProcessing(
        single="[CLS] $A [SEP]", pair="[CLS] $A [SEP] $B:1 [SEP]:1", special_tokens=[("[CLS]", 2), ("[SEP]", 3)]
    )
    return tokenizer


def byte_pairs():
    tokenizer = tokenizers.Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=320, special_tokens=["<s>", "<pad>", "</s>"], initial_alphabet=alphabet)
    tokenizer.train_from_iterator(CORPUS, trainer)
    tokenizer.post_processor = processors.RobertaProcessing(("</s>", 2), ("<s>", 0))
    return tokenizer


def unigram():
    tokenizer = tokenizers.Tokenizer(models.Unigram())
    tokenizer.normalizer = normalizers.NFKC()
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    trainer = trainers.UnigramTrainer(vocab_size=80, special_tokens=["<pad>", "</s>", "<unk>"], unk_token="<unk>")
    tokenizer.train_from_iterator(CORPUS, trainer)
    tokenizer.post_processor = processors.TemplateProcessing(
        single="$A </s>", pair="$A </s> $B </s>", special_tokens=[("</s>", 1)]
    )
    return tokenizer


def cases(tokenizer):
    pairs = [(text, None) for text in TEXTS] + [(TEXTS[a], TEXTS[b]) for a, b in [(0, 4), (4, 0), (4, 4), (1, 4)]]
    for most in LENGTHS:
        tokenizer.enable_truncation(most)
        for text, pair in pairs:
            encoding = tokenizer.encode(text, pair)
            yield {"text": text, "pair": pair, "most": most, "ids": encoding.ids, "types": encoding.type_ids}


class Encoder(torch.nn.Module):
    def __init__(self, config):
        super().__init__()
        self.bert = transformers.BertModel(config, add_pooling_layer=False)

    def forward(self, ids, mask, types):
        return self.bert(input_ids=ids, attention_mask=mask, token_type_ids=types).last_hidden_state


def write_encoder(folder, vocabulary):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 4, "intermediate_size": 64}
    config = transformers.BertConfig(**sizes, vocab_size=vocabulary, max_position_embeddings=40, initializer_range=0.2)
    config.save_pretrained(folder)
    (folder / "tokenizer_config.json").write_text(json.dumps({"pad_token": "[PAD]", "model_max_length": 40}))
    mask = (torch.arange(8) < torch.tensor([[8], [5]])).long()
    names = ["input_ids", "attention_mask", "token_type_ids"]
    torch.onnx.export(
        Encoder(config).eval(),
        (5 * mask, mask, 0 * mask),
        folder / "model.onnx",
        input_names=names,
        output_names=["last_hidden_state"],
        dynamic_axes={name: {0: "batch_size", 1: "sequence_length"} for name in [*names, "last_hidden_state"]},
        dynamo=False,
        opset_version=17,
    )


def main(folder):
    warnings.filterwarnings("ignore")
    folder = Path(folder)
    (folder / "bert").mkdir(parents=True, exist_ok=True)
    made = {"bert/tokenizer.json": word_piece(), "byte-pairs.json": byte_pairs(), "unigram.json": unigram()}
    for name, tokenizer in made.items():
        tokenizer.save(str(folder / name), pretty=False)
    write_encoder(folder / "bert", made["bert/tokenizer.json"].get_vocab_size())
    (folder / "ids.json").write_text(json.dumps({name: list(cases(each)) for name, each in made.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
