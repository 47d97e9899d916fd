"""Revisit the past epochs of a network with what is known now."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from selfcal.ambiguity.network.estimate import Conditional, Estimate, smooth
from selfcal.ambiguity.network.solution import NetworkSolution
from selfcal.ambiguity.network.tracking import Tracker


@dataclass(frozen=True, eq=False)
class Record:
    """One epoch: the tracker at its end, and that one of its steps which holds the biases."""

    tracker: Tracker
    biases: Conditional


def revisit(records: Sequence[Record]) -> NetworkSolution:
    """The solution of all epochs from all data, on the union of their graphs."""
    vertices: list = []
    edges: list[tuple] = []
    biases: list[tuple] = []
    number: dict[Hashable, int] = {}
    present: set[tuple] = set()
    for epoch, (record, estimate) in enumerate(zip(records, _smoothed(records), strict=True)):
        graph, known = record.tracker.graph, record.tracker.known
        number = {name: number[name] for name in graph.vertices if name in number and name not in record.tracker.jumped}
        for i, name in enumerate(graph.vertices):
            if name not in number:
                number[name] = len(vertices)
                vertices.append(name)
            if i != graph.root:
                biases.append((epoch, number[name], *estimate[name]))
        numbers = np.array([number[name] for name in graph.vertices])
        now = list(zip(numbers[graph.tail].tolist(), numbers[graph.head].tolist(), graph.links, strict=True))
        for tail, head, link in now:
            if (tail, head, link) not in present:
                edges.append((tail, head, epoch, *((known[link], 0) if link in known else estimate[link])))
        present = set(now)

    columns = dict(zip(("tail", "head", "since", "ambiguities", "ambiguity_sigmas"), np.array(edges).T, strict=True))
    columns |= zip(("bias_epoch", "bias_vertex", "biases", "bias_sigmas"), np.array(biases).T, strict=True)
    return NetworkSolution(vertices=tuple(vertices), root=number[graph.vertices[graph.root]], **columns)


def _smoothed(records: Sequence[Record]) -> list[dict[Hashable, tuple[float, float]]]:
    """For each epoch, the value and standard deviation of its biases and of the ambiguities then float."""
    steps = [step for record in records for step in record.tracker.steps]
    wanted = {record.biases for record in records}
    estimates = zip(reversed(steps), smooth(steps, records[-1].tracker.state.estimate), strict=True)
    return [_by_name(estimate) for step, estimate in estimates if step in wanted][::-1]


def _by_name(estimate: Estimate) -> dict[Hashable, tuple[float, float]]:
    pairs = zip(estimate.values.tolist(), estimate.sigmas.tolist(), strict=True)
    return dict(zip(estimate.variables, pairs, strict=True))
