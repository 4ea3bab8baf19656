"""The names of what a run folder holds. docs/files.md describes the formats."""

CONFIG = "config.yaml"
RESULT = "result.json"
CHECKPOINT = "checkpoint.ckpt"
METRICS = "metrics.csv"
TENSORBOARD = "tensorboard"
STATE = "state"
WALK = "walk.ckpt"
SWEEP = "sweep.csv"
POINTS = "points"

ALL = (CONFIG, RESULT, CHECKPOINT, METRICS, TENSORBOARD, STATE, WALK, SWEEP, POINTS)
