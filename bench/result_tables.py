"""The manual's tables of accuracy. Each function runs its studies by their flags, and returns the table's lines."""

from aislam.evaluation.tables import head, row
from aislam.simulation.deployments import clock_of

HARDWARE_ERRORS = "--phase-error 0.349 --ripple 0.15"
ELLIPSE = "In the 95% ellipse"


def length(metres):
    if metres is None:
        return ""
    return f"{100 * metres:.1f} cm" if metres < 0.9995 else f"{metres:#.3g}".rstrip(".") + " m"


def percent(share, digits):
    return "" if share is None else f"{share:.{digits}%}"


def ratio_to_the_genie(figures):
    own = figures["rmse_blocked"]
    genie = figures.get("genie_blocked")
    return f"{own / genie:.2f}" if own and genie else ""


COLUMNS = {
    "Runs": lambda figures: str(figures["runs"]),
    "RMSE": lambda figures: length(figures["rmse"]),
    "Bound": lambda figures: length(figures["bound"]),
    "Blocked": lambda figures: length(figures["rmse_blocked"]),
    "Blocked, over the genie's": ratio_to_the_genie,
    "Smoothed": lambda figures: length(figures["rmse_smoothed"]),
    "Worst": lambda figures: length(figures["worst"]),
    ELLIPSE: lambda figures: percent(figures["coverage"], 0),
    "Runs under 50 cm": lambda figures: f"{figures['under_50_cm']} of {figures['runs']}",
    "Runs under 75 cm": lambda figures: f"{figures['under_75_cm']} of {figures['runs']}",
    "Runs under 35 / 75 cm": lambda figures: "{under_35_cm} / {under_75_cm} of {runs}".format_map(figures),
    "Lost": lambda figures: percent(figures["lost"], 1),
    "Silently wrong": lambda figures: percent(figures["silently_wrong"], 1),
    "Runs that end right": lambda figures: str(figures["ends_right"]),
    "GOSPA": lambda figures: "" if figures["gospa"] is None else f"{figures['gospa']:.2f} m",
}


def table(label_titles, titles, rows):
    """`rows` has the figures of each row by its labels, which are a text or a tuple of them."""
    lines = head(*label_titles, *titles)
    for labels, figures in rows.items():
        cells = [labels] if isinstance(labels, str) else list(labels)
        lines.append(row([*cells, *(COLUMNS[title](figures) for title in titles)]))
    return lines


def learned(studies, flags, bound=False):
    """The default method's figures, with the bound's RMSE among them."""
    summary = studies(flags, bound)
    return summary["results"]["learned"] | {"bound": summary["bound"]["rmse"]}


def quoted(flags, remark=""):
    """A row's label."""
    label = f"`{flags}`" if flags else "none"
    return f"{label} ({remark})" if remark else label


def of_methods(summary):
    """The table of the corner. Only a method that refines its track has a smoothed one."""
    titles = "RMSE", "Blocked", "Blocked, over the genie's", "Smoothed", "Worst", ELLIPSE, "Runs under 35 / 75 cm"
    results = summary["results"]
    genie = {"genie_blocked": results["genie"]["rmse_blocked"]}
    rows = {}
    for method, figures in results.items():
        label = "`genie`, which knows the map" if method == "genie" else f"`{method}`"
        rows[label] = figures | genie | ({} if method == "learned" else {"rmse_smoothed": None})
    limits = [length(limit) for limit in summary["bound"].values()]
    bound = ["[Bound](method.md#the-bound)", *limits, *[""] * (len(titles) + 1 - len(limits))]
    return [*table(["Method"], [*titles, "GOSPA"], rows), row(bound)]


def corner(studies):
    return of_methods(studies("--methods learned annealed genie los-only --runs 50", bound=True, figure="study.png"))


def paper(studies):
    figures = studies("--methods paper --runs 10")["results"]["paper"]
    titles = "RMSE", "Blocked", "Worst", ELLIPSE, "Runs under 35 / 75 cm", "GOSPA"
    return table(["Method"], titles, {"The paper preset": figures})


def corner_at_30_db(studies):
    return of_methods(studies("--methods learned genie --runs 50 --snr-db 30", bound=True))


def conditions(studies):
    remarks = {
        "--snr-db 36": "",
        "": "42 dB",
        "--snr-db 54": "",
        "--snr-db 72": "",
        "--fading": "Swerling 1",
        "--heading-noise 0.0873": "5°",
        HARDWARE_ERRORS: "20°",
    }
    rows = {quoted(flags, remark): learned(studies, f"--runs 10 {flags}") for flags, remark in remarks.items()}
    rows["the same, with `--calibrate`"] = learned(studies, f"--runs 10 {HARDWARE_ERRORS} --calibrate")
    return table(["Flags"], ["RMSE", "Blocked", "Worst", ELLIPSE, "Runs under 35 / 75 cm", "GOSPA"], rows)


def rooms(studies):
    titles = "RMSE", "Blocked", "Smoothed", "Worst", ELLIPSE, "Runs under 50 cm", "Lost", "Silently wrong", "GOSPA"
    return table([], titles, {(): learned(studies, "--scenario random --seed 1000 --runs 50")})


def of_faults(summary):
    """All runs, and then each fault's, the commonest first."""
    faults = sorted(summary["by_fault"]["learned"].items(), key=lambda item: -item[1]["runs"])
    return {"All": summary["results"]["learned"]} | {f"`{name}`": figures for name, figures in faults}


def disturbances(studies):
    summary = studies("--seed 4000 --scenario random --runs 30 --fault disturbances")
    return table(["Disturbance"], ["Runs", "Lost", "Silently wrong", "Runs that end right"], of_faults(summary))


def contradictions(studies):
    summary = studies("--seed 4000 --scenario ceiling --runs 16 --steps 60 --fault contradictions")
    return table(["Contradiction"], ["Runs", "Lost", "Silently wrong", "RMSE"], of_faults(summary))


OF_DEPLOYMENTS = "RMSE", "Bound", "Blocked", "Smoothed", "Worst", ELLIPSE, "Runs under 75 cm", "GOSPA"


def deployed(studies, kind_and_flags):
    return learned(studies, f"--seed 2000 --runs 10 --scenario {kind_and_flags}", bound=True)


def deployments(studies):
    remarks = {
        "ceiling": "",
        "ceiling --no-compass": "",
        "ceiling --compass-bias 0.175": "10°",
        "ceiling --odometry-noise 0.03 --silence 11 14": "",
        "tags": "",
        "drone": "",
        "street": "",
    }
    rows = {quoted(flags, remark): deployed(studies, flags) for flags, remark in remarks.items()}
    return table(["Kind and flags"], OF_DEPLOYMENTS, rows)


def hardware(studies):
    kinds = "sounder", "uwb", "wifi", "uplink"
    rows = {(quoted(kind), quoted(clock_of(kind))): deployed(studies, kind) for kind in kinds}
    return table(["Scenario", "Clock"], OF_DEPLOYMENTS, rows)


def ablations(studies):
    remarks = {
        "": "",
        "--no-search": "",
        "--no-refine --segment 10 --window 20": "Adam",
        "--mismatch 0": "",
        "--segment 30": "",
        "--no-local-variance": "",
        "--no-heights": "",
        "--no-ties": "",
        "--no-adaptive": "",
        "--project-los": "",
    }
    base = "--scenario random --seed 1000 --runs 8"
    rows = {quoted(flags, remark): learned(studies, f"{base} {flags}") for flags, remark in remarks.items()}
    rows[quoted("--methods annealed")] = studies(f"{base} --methods annealed")["results"]["annealed"]
    return table(["Flags"], ["RMSE", "Blocked", "Worst", ELLIPSE, "Runs under 50 cm", "GOSPA"], rows)


TABLES = {
    "corner": corner,
    "paper": paper,
    "corner-30-db": corner_at_30_db,
    "conditions": conditions,
    "rooms": rooms,
    "disturbances": disturbances,
    "contradictions": contradictions,
    "deployments": deployments,
    "hardware": hardware,
    "ablations": ablations,
}
