"""The state after the last finished round, from which an interrupted run goes on."""

from __future__ import annotations

import hashlib
import json
import logging
import pickle
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import atomic
from selfcal._version import __version__
from selfcal.gains.terms import Chain
from selfcal.loop.acceptance import Misfit
from selfcal.loop.rounds import State
from selfcal.pipeline.folder import STATE
from selfcal.synthesis import ImageModel
from selfcal.synthesis.imager import Imager
from selfcal.visibilities import SkyModel
from selfcal.workspace.screen import Screen

log = logging.getLogger("selfcal")

FORMAT_VERSION = 6
_SCREEN = "screen_"
_MODELS = ("model", "solved_against")
_PLAIN = ("level", "full_depth", "dynamic_range", "shortest", "stage", "stop")


class Checkpoint:
    """One field's file. It is trusted only if the data, the model, the mask, the options and the release are the same.

    Parameters
    ----------
    call : dict or None
        The options as plain JSON values. None, for a run that cannot be repeated exactly, stores nothing.
    checksum : int
        Of the data, from `data_checksum`.
    """

    def __init__(
        self, folder: Path, imager: Imager, call: dict[str, Any] | None, sky: SkyModel | None, checksum: int
    ) -> None:
        self._path, self._imager, self._key = folder / STATE / "rounds.npz", imager, ""
        try:
            inputs = pickle.dumps((sky.to_arrays() if isinstance(sky, ImageModel) else sky, imager.mask))
        except (pickle.PicklingError, AttributeError, TypeError):
            return
        if call is not None:
            text = json.dumps([FORMAT_VERSION, __version__, call, checksum], sort_keys=True)
            self._key = hashlib.sha256(text.encode() + inputs).hexdigest()

    def save(self, state: State) -> None:
        if not self._key:
            return
        facts = {name: getattr(state, name) for name in (*_PLAIN, "records", "searches")} | {
            "format_version": FORMAT_VERSION,
            "key": self._key,
            "chain": state.chain.plain(),
            "misfit": state.misfit and asdict(state.misfit),
            "psf_error": self._imager.psf_error,  # it decides the major cycles, and so the last digits of a model
        }
        arrays: dict[str, Any] = {"facts": np.array(json.dumps(facts, default=lambda value: value.item()))}
        for name in _MODELS:
            if (model := getattr(state, name)) is not None:
                arrays |= {f"{name}.{key}": values for key, values in model.to_arrays().items()}
        arrays |= {_SCREEN + name: values for name, values in self._imager.workspace.screen.arrays().items()}
        with atomic(self._path) as partial:
            np.savez(partial, **arrays)

    def load(self) -> State | None:
        """Give the saved state, or None if there is none to trust."""
        if not self._key or not self._path.exists():
            return None
        try:
            with np.load(self._path) as stored:
                arrays = dict(stored)
            facts = json.loads(str(arrays["facts"]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            facts = {}
        if facts.get("key") != self._key:
            log.info("The data or the options differ from those of the earlier run, so this one starts afresh.")
            return None
        log.info("Resuming after round %d.", len(facts["records"]))
        screen = {name.removeprefix(_SCREEN): values for name, values in arrays.items() if name.startswith(_SCREEN)}
        self._imager.workspace.screen_with(Screen.from_arrays(screen))
        self._imager.psf_error = facts["psf_error"]
        return State(
            records=tuple(facts["records"]),
            searches=tuple(map(tuple, facts["searches"])),
            chain=Chain.from_plain(facts["chain"]),
            misfit=facts["misfit"] and Misfit(**facts["misfit"]),
            **{name: facts[name] for name in _PLAIN},
            **{name: self._model(arrays, name) for name in _MODELS if f"{name}.slope" in arrays},  # type: ignore[arg-type]
        )

    def _model(self, arrays: dict[str, np.ndarray], name: str) -> ImageModel:
        own = {key.partition(".")[2]: values for key, values in arrays.items() if key.startswith(f"{name}.")}
        return self._imager.blank.with_arrays(own)
