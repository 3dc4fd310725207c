"""The part of `scrubd risk host` that is about the host's arrays."""

from scrubd.cli.options import say
from scrubd.models.commands.text import chance, paragraph, print_table, span
from scrubd.policy.health.array_risk import ArrayRisk


def to_json(risk: ArrayRisk) -> dict[str, object]:
    member = risk.replace
    return {
        "array": risk.array.name,
        "kind": risk.array.kind,
        "loss_probability": risk.loss_probability,
        "replace": member
        and {
            "member": member.name,
            "missing": not member.rests_on,
            "command": member.replace_command,
            "loss_probability": risk.loss_probability_after,
        },
    }


def show(risks: list[ArrayRisk], replace_h: float) -> None:
    paragraph(f"Its arrays, if a disk that fails is replaced and rebuilt within {span(replace_h)}.")
    print_table(("Array", "Kind", ">Missing", ">Loses data in 1y"), map(_row, risks))
    for risk in risks:
        if (member := risk.replace) and risk.loss_probability_after is not None:
            rebuilding = not (member.rests_on or member.replace_command)
            step = "finishing the rebuild of" if rebuilding else "a new disk in place of"
            paragraph(
                f"For {risk.array.name}, {step} {member.name} helps most. "
                f"It brings the chance down to {chance(risk.loss_probability_after)}."
            )
            if member.replace_command:
                say(f"    {member.replace_command}")
            say()


def _row(risk: ArrayRisk) -> tuple[str, ...]:
    array, loss = risk.array, risk.loss_probability
    missing = {m.name for group in array.groups for m in group.members if not m.rests_on}
    shown = "layout not known" if loss is None else chance(loss)
    return array.name, array.kind, str(len(missing) or ""), shown
