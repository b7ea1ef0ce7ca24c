"""Times transformers' Whisper on what a challenge needs at least: 10.24 s encoded, and one pass of the decoder."""

from __future__ import annotations

import json
import statistics
import sys
import time

import numpy as np
import safetensors.torch
import scipy.signal
import torch
import transformers

FRAMES = 512
OPENING = [50258, 50259, 50359, 50363]
# The words from zero to nine.
WORDS = [4018, 472, 732, 1045, 1451, 1732, 2309, 3407, 3180, 4949]
SAID = "4829"


def load(path: str) -> transformers.WhisperForConditionalGeneration:
    sizes = {"layers": 6, "attention_heads": 8, "ffn_dim": 2048}
    halves = {
        f"{half}_{name}": size for half in ("encoder", "decoder") for name, size in sizes.items()
    }
    config = transformers.WhisperConfig(d_model=512, max_source_positions=FRAMES, **halves)
    weights = safetensors.torch.load_file(path)
    positions = "model.encoder.embed_positions.weight"
    weights[positions] = weights[positions][:FRAMES]
    weights["proj_out.weight"] = weights["model.decoder.embed_tokens.weight"]
    model = transformers.WhisperForConditionalGeneration(config).eval()
    model.load_state_dict(weights)
    return model


def main() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    model, audio = load(sys.argv[1]), np.fromfile(sys.argv[2], "<f4")
    extractor = transformers.WhisperFeatureExtractor()
    text = torch.tensor([OPENING + [WORDS[int(digit)] for digit in SAID]])

    def read() -> str:
        wide = scipy.signal.resample_poly(audio, 2, 1)
        features = extractor(
            wide, sampling_rate=16000, max_length=320 * FRAMES, return_tensors="pt"
        )
        logits = model(features.input_features.to(model.dtype), decoder_input_ids=text).logits
        return "".join(map(str, logits[0, len(OPENING) - 1 : -1, WORDS].argmax(1).tolist()))

    def milliseconds() -> float:
        began = time.process_time()
        read()
        return 1000 * (time.process_time() - began)

    times = {}
    for name, kind in (("fp32", torch.float32), ("bf16", torch.bfloat16)):
        model.to(kind)
        times[name] = statistics.median(milliseconds() for _ in range(9))
    print(json.dumps({"ms": times, "read": read(), "version": torch.__version__}))


if __name__ == "__main__":
    main()
