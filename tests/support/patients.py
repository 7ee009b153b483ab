"""Patients made by whole-number arithmetic, so that R can make the very same ones."""

import numpy as np
import polars as pl


def patients():
    i = np.arange(400)
    age, cp = 30 + i * 37 % 53, 1 + (i * 7 + i // 5) % 4
    y = (i * 61 % 101 < age - 10 + 3 * cp).astype(int)
    return pl.DataFrame(
        {
            "age": age,
            "sbp": 90 + i * 29 % 97,
            "cp": cp,
            "sex": np.array(["female", "male"])[(i * i + i // 3) % 2],
            "ward": np.array(["a", "b", "c"])[(i + i // 7) % 3],
            "y": y,
            "status": np.array(["alive", "dead"])[y],
        }
    )


def split(frame):
    half = len(frame) // 2
    return {"a": frame[:half], "b": frame[half:]}
