"""Checks that each metric, label and label value in the rules and the dashboard occurs in pages of /metrics.

    names.py ALERTS DASHBOARD PAGE… >RULES

It prints the dashboard's queries as a rule file, for promtool to parse.
"""

import json
import re
import sys
from collections import defaultdict
from pathlib import Path

import yaml

# Prometheus adds these labels, and the operator chooses their values.
TARGET_LABELS = {"job", "instance", "pair"}
SELECTOR = re.compile(r'\b([a-zA-Z_]\w*)(?:\{((?:[^}"]|"[^"]*")*)\})?')
MATCHER = re.compile(r'(\w+)\s*(=~|!~|!=|=)\s*"([^"]*)"')
GROUPING = re.compile(r"\b(?:by|without|on|ignoring)\s*\(([^)]*)\)")
# Functions, aggregations and ranges must be recognised, because they look like metric selectors.
NO_SELECTOR = re.compile(r"\b\w+\s*\(|\[[^]]*\]|\b(?:and|or|unless|offset|bool)\b")
TEMPLATE = re.compile(r"\{\{\s*(?:\$labels\.)?(\w+)\s*\}\}")


def read_metrics(pages):
    """The values of each label of each metric."""
    metrics = defaultdict(lambda: defaultdict(set), up=defaultdict(set))
    for line in (line for page in pages for line in Path(page).read_text().splitlines()):
        if sample := SELECTOR.match(line):
            labels = metrics[sample[1]]
            for label, _, value in MATCHER.findall(sample[2] or ""):
                labels[label].add(value)
    return dict(metrics)


def faults(metrics, query, text):
    """`text` is a legend or an annotation, which may show labels of the result."""
    groupings = [re.findall(r"\w+", labels) for labels in GROUPING.findall(query)]
    selectors = SELECTOR.findall(NO_SELECTOR.sub("(", GROUPING.sub("", query)))
    if not selectors:
        yield "it has no metric"
    known = set(TARGET_LABELS)
    for name, matchers in selectors:
        if name not in metrics:
            yield f"no node has {name}"
            continue
        known |= metrics[name].keys()
        for label, operator, values in MATCHER.findall(matchers):
            for value in values.split("|") if "~" in operator else [values]:
                if label not in TARGET_LABELS and value not in metrics[name].get(label, ()):
                    yield f'{name} has no {label}="{value}"'
    for label in {label for labels in groupings for label in labels} - known:
        yield f"it groups by {label}, which its metrics lack"
    for label in set(TEMPLATE.findall(text)) - set(groupings[0] if groupings else known):
        yield f"its result lacks the label {label}"


def main(alerts, dashboard, *pages):
    metrics, board = read_metrics(pages), json.loads(Path(dashboard).read_text())
    for query, text in [
        ("rate(floorplane_dorps_total[1m])", ""),
        ("flooorplane_calls", ""),
        ('floorplane_drops_total{cause="stale"}', ""),
        ('floorplane_drops_total{reason=~"stale|stael"}', ""),
        ("sum by (reason) (floorplane_calls)", ""),
        ("sum by (instance) (floorplane_calls)", "{{worker}}"),
    ]:
        assert any(faults(metrics, query, text)), f"the slip in {query} is not found"

    rules = [rule for group in yaml.safe_load(Path(alerts).read_text())["groups"] for rule in group["rules"]]
    uses = [(rule["expr"], " ".join(rule["annotations"].values())) for rule in rules]
    targets = [target for panel in board["panels"] for target in panel["targets"]]
    shown = [(target["expr"], target.get("legendFormat", "")) for target in targets]
    for variable in board["templating"]["list"]:
        if variable["type"] == "query":
            metric, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            shown.append((metric, "{{" + label + "}}"))
    if found := [f"{query}: {fault}" for query, text in uses + shown for fault in faults(metrics, query, text)]:
        sys.exit("\n".join(found))

    queries = [query.replace("$__rate_interval", "1m") for query, _ in shown]
    records = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
    yaml.safe_dump({"groups": [{"name": "dashboard", "rules": records}]}, sys.stdout)


main(*sys.argv[1:])
