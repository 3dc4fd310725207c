"""Written by scripts/fit-health, from Backblaze's Drive Stats. Do not edit it."""

from scrubd.policy.health.prediction import Predictor

FITTED = Predictor(
    growth_weights=(0.229, 0.139, 0.163, 0.257),
    replace_score=0.584,
    clean_chance=0.028,
    damage_weights=(-1.969, 0.301, 0.031, 0.0, 0.388, 2.852, 0.455),
)
