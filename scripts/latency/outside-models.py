"""Exports the outside models of `npm run bench -- latency --part models`, untrained, to DIR/NAME.onnx.

No error on a model of HELD_OUT may shape the generic table. Those of --development may.
"""
import argparse
import pathlib

import timm
import torch
import torchvision
import transformers

CNNS = [
    "ghostnet_100", "hardcorenas_a", "fbnetc_100", "spnasnet_100", "tinynet_c", "lcnet_100", "mixnet_s", "rexnet_100",
    "dla34", "seresnet18", "repvgg_a0", "cs3darknet_s", "hrnet_w18_small", "ese_vovnet19b_dw", "mobilenetv4_conv_small",
]
OTHERS = [
    "deit_small_patch16_224", "pit_ti_224", "poolformer_s12", "pvt_v2_b0", "levit_128s", "efficientformer_l1",
    "edgenext_xx_small", "mixer_s32_224", "resmlp_12_224", "tiny_vit_5m_224", "convnextv2_femto",
    "Electra:128", "Albert:48", "T5Encoder:96", "GPT2:32", "Segformer",
]
HELD_OUT = CNNS + OTHERS
DEVELOPMENT = [
    "mobilenetv3_small_100", "efficientnet_b0", "regnety_002", "resnet18", "res2net50_14w_8s", "repghostnet_080",
    "vit_tiny_patch16_224", "swin_tiny_patch4_window7_224", "convnext_atto", "mobilevit_xxs", "mobilevitv2_050",
    "coat_lite_tiny", "gmlp_ti16_224", "efficientvit_m0", "xcit_nano_12_p16_224", "fastvit_t8", "visformer_tiny",
    "poolformerv2_s12", "Bert:64", "DistilBert:24", "CLIPText:77", "Llama:64", "lraspp_mobilenet_v3_large",
]
# Where a default configuration is not the smallest published one.
SETTINGS = {
    "Albert": {"hidden_size": 768, "num_attention_heads": 12, "intermediate_size": 3072},
    "T5Encoder": {"attn_implementation": "eager"},
    "GPT2": {"n_layer": 6, "use_cache": False},
    "Bert": {"hidden_size": 384, "num_hidden_layers": 6, "intermediate_size": 1536},
    "Llama": {
        "hidden_size": 288, "num_hidden_layers": 6, "num_attention_heads": 6, "intermediate_size": 768,
        "use_cache": False,
    },
}


class Outputs(torch.nn.Module):
    """The first output, from inputs by name."""

    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return next(iter(self.model(**dict(zip(self.names, inputs, strict=True))).values()))


def build(name):
    family, _, length = name.partition(":")
    if name.startswith("lraspp"):
        model = torchvision.models.get_model(name, weights_backbone=None)
        return Outputs(model, ["input"]), [torch.rand(1, 3, 256, 256)]
    if name.islower():
        model = timm.create_model(name)
        return model, [torch.rand(1, *model.pretrained_cfg["input_size"])]
    config = getattr(transformers, f"{family.removesuffix('Encoder')}Config")(**SETTINGS.get(family, {}))
    if not length:
        model = getattr(transformers, f"{family}ForSemanticSegmentation")(config)
        return Outputs(model, ["pixel_values"]), [torch.rand(1, 3, 256, 256)]
    model = Outputs(getattr(transformers, f"{family}Model")(config), ["input_ids", "attention_mask"])
    return model, [torch.randint(100, (1, int(length))), torch.ones(1, int(length), dtype=torch.int64)]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=pathlib.Path)
parser.add_argument("--development", action="store_true", help="the models whose errors may be studied")
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
for index, name in enumerate(DEVELOPMENT if options.development else HELD_OUT):
    path = options.folder / f"{name.replace(':', '-').lower()}.onnx"
    if path.exists():
        continue
    torch.manual_seed(0)
    model, inputs = build(name)
    # Untrained biases are all 0, and an exporter drops or merges those.
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.01 * torch.rand_like(parameter))
    # Both of PyTorch's exporters are in use, and each has its own spellings.
    how = {"dynamo": True} if index % 3 == 0 or not name.islower() else {"dynamo": False, "opset_version": 17}
    torch.onnx.export(model.eval(), tuple(inputs), path, external_data=False, verbose=False, **how)
    print(path, flush=True)
