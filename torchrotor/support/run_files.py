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
EVOLUTION = "evolution.ckpt"
EXCITATION = "excitation.ckpt"
GROUND = "ground"
PROGRESS = "progress"
SAMPLES = "samples"

ALL = (
    CONFIG,
    RESULT,
    CHECKPOINT,
    METRICS,
    TENSORBOARD,
    STATE,
    WALK,
    EXCITATION,
    SWEEP,
    POINTS,
    EVOLUTION,
    GROUND,
    PROGRESS,
    SAMPLES,
)
