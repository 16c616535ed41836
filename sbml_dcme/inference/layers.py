"""Layers: matrices of the same genes in the same cells, such as unspliced and spliced counts.

They come from an AnnData, in which `X` and `raw` count as layers too, or from a mapping of
matrices. A single table is one layer.
"""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, unknown_name, warn
from sbml_dcme.inference.cells import Layout
from sbml_dcme.inference.matrices import Matrix, checked, columns_of, read_matrix
from sbml_dcme.inference.table_files import is_file

_LIKE_LAYER = re.compile(r"(un)?spliced|ambiguous|nascent|mature|raw|counts", re.I)


def measured_layers(species: Any, observe: Mapping[str, str]) -> dict[str, str]:
    """What each layer measures, from the two options that can say so."""
    if isinstance(species, Mapping) and species:
        if observe:
            raise ModelError(
                "`species` already says what each layer measures.",
                remedies=[Remedy("Drop `observe`.", {"observe": None})],
            )
        return {str(label): text for label, text in species.items()}
    if not isinstance(species, str):
        raise ModelError(
            "`species` must name what the counts measure, or map layers to that, as in "
            f'{{"unspliced": "U", "spliced": "S"}}; not {repr(species)[:60]}.'
        )
    label = next((key for key, text in observe.items() if text == species), species)
    label = species if species in observe else label
    if others := observe.keys() - {label}:
        raise ModelError(
            f"`observe` names {listing(sorted(others))}, but the counts are those of {species!r}. "
            f"To fit several layers, give `species` as a mapping, as in {dict(observe)}."
        )
    return {label: observe.get(label, species)}


def read_layers(
    source: Any,
    labels: list[str],
    are_named: bool,
    genes: Any,
    layout: Layout,
    known: Collection[str],
) -> list[Matrix]:
    """The layer of each label, in one order of genes and cells, and each with all the covariates.

    `known` are the headings of covariates. Unless the labels `are_named` as layers, the one label
    may stand for the X of an AnnData.
    """
    if not (isinstance(genes, str) and genes in ("columns", "rows")):
        raise ModelError(f'`genes` must be "columns" or "rows", not {repr(genes)[:60]}.')
    by_rows = genes == "rows"
    if hasattr(source, "var_names"):
        if layout.columns is not None:
            raise ModelError(
                "`columns` is for a table without a header, not for an AnnData.",
                remedies=[Remedy("Drop it.", {"columns": None})],
            )
        names = labels if are_named else [_meant_layer(source, labels[0], layout)]
        return _aligned([checked(_from_anndata(source, name, by_rows), by_rows) for name in names])
    if isinstance(source, Mapping) and any(map(_is_matrix, source.values())):
        return _from_mapping(source, labels, by_rows, layout, known)
    if len(labels) > 1:
        raise ModelError(
            f"`species` names {len(labels)} layers, but the matrix is a single table. Give an "
            f"AnnData with these layers, or a mapping from {listing(labels)} to a matrix each."
        )
    return [read_matrix("The matrix", source, by_rows, layout, known)]


def opened(source: Any) -> Any:
    """The AnnData in an .h5ad file, or any other source as it is."""
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if not path.lower().endswith(".h5ad"):
        return source
    try:
        import anndata
    except ImportError:
        raise ModelError(f'{path} needs anndata: pip install "sbml-dcme[anndata]".') from None
    try:
        return anndata.read_h5ad(os.path.expanduser(path))
    except Exception as error:  # h5py and anndata raise many kinds for a damaged file
        raise ModelError(f"{path} cannot be read as an AnnData: {error}") from None


def _layer_names(data: Any) -> list[str]:
    """Those beside X. The `raw` of an AnnData, given by itself, has none."""
    layers = [name for name in getattr(data, "layers", ()) if name is not None]
    return layers + ["raw"] * (getattr(data, "raw", None) is not None)


def _meant_layer(data: Any, label: str, layout: Layout) -> str:
    """The layer of that name, or else X, with a warning if the name seems to be a layer's."""
    layers = _layer_names(data)
    if label in layers:
        return label
    is_own_word = layout.observe.get(label, label) != label
    if (is_own_word and layers) or _LIKE_LAYER.fullmatch(label):
        example = {[*layers, "X"][0]: layout.observe.get(label, label)}
        warn(
            f"The AnnData has no layer {label!r}, so its X is fitted. It has "
            f"{'the layers ' + listing(layers) if layers else 'no layers'}. To choose one, give "
            f"`species` as a mapping, as in {example}.",
            ModelWarning,
        )
    return "X"


def _from_anndata(data: Any, layer: str, by_rows: bool) -> Matrix:
    layers = _layer_names(data)
    if layer in getattr(data, "layers", ()):
        owner, entries = data, data.layers[layer]
    elif layer in ("X", *layers):
        owner = data if layer == "X" else data.raw
        entries = owner.X
    else:
        raise unknown_name("layer of the AnnData", layer, ["X", *layers])
    others = listing(name for name in layers if name != layer)
    hint = f"If the raw counts are in a layer ({others}), name it in `species`." * bool(others)
    if entries is None:
        raise ModelError(f"The AnnData has no X. {hint or 'Put the raw counts there.'}")
    name = "The AnnData" if layer == "X" else f"The layer {layer!r}"
    genes, cells = owner.var_names, data.obs_names
    covariates = owner.var if by_rows else getattr(data, "obs", pd.DataFrame(index=cells))
    genes, cells = (cells, genes) if by_rows else (genes, cells)
    return Matrix(name, genes, cells, columns_of(entries, by_rows), covariates, hint=hint)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, str):
        return "\n" in value or os.path.isfile(os.path.expanduser(value))
    return is_file(value) or sparse.issparse(value) or getattr(value, "ndim", 0) == 2


def _from_mapping(
    source: Mapping[Any, Any],
    labels: list[str],
    by_rows: bool,
    layout: Layout,
    known: Collection[str],
) -> list[Matrix]:
    """Beside its matrices, a mapping may have covariates with a value for each cell."""
    source = {str(label): value for label, value in source.items()}
    for label in (label for label in labels if label not in source):
        raise unknown_name("matrix in `species`", label, source)
    layers = [read_matrix(f"The matrix {x!r}", source[x], by_rows, layout, known) for x in labels]
    cells, covariates = layers[0].cells, layers[0].covariates
    for label, values in source.items():
        if label in labels or _is_matrix(values):
            continue
        if np.shape(values) != (len(cells),) or label in covariates:
            raise ModelError(
                f"{label!r} must be a matrix, or else give one value for each of the "
                f"{len(cells):,} cells, which no matrix gives too."
            )
        index = values.index if isinstance(values, pd.Series) else pd.RangeIndex(len(cells))
        covariates[label] = np.asarray(values)[_order(cells, index, "cells", repr(label))]
    return _aligned(layers)


def _aligned(layers: list[Matrix]) -> list[Matrix]:
    first, aligned = layers[0], []
    covariates = first.covariates.reset_index(drop=True)
    for layer in layers:
        genes = _order(first.genes, layer.genes, "genes", layer.name)
        cells = _order(first.cells, layer.cells, "cells", layer.name)
        if layer.covariates is not first.covariates:
            for name, column in layer.covariates.iloc[cells].reset_index(drop=True).items():
                if name in covariates and not covariates[name].equals(column):
                    raise ModelError(
                        f"{layer.name} and the others differ in their column {name!r}."
                    )
                covariates[name] = column
        aligned.append(layer.reordered(genes, cells))
    return [replace(layer, covariates=covariates) for layer in aligned]


def _order(wanted: pd.Index, given: pd.Index, kind: str, name: str) -> Any:
    """Where each wanted label is among those given. Without names, their order is what counts."""
    is_numbered = isinstance(wanted, pd.RangeIndex) or isinstance(given, pd.RangeIndex)
    if len(wanted) == len(given):
        if wanted.equals(given):
            return np.arange(len(wanted))
        if (
            given.is_unique
            and wanted.is_unique
            and (places := given.get_indexer(wanted)).min() >= 0
        ):
            return places
        if is_numbered:
            return np.arange(len(wanted))
    odd = wanted.symmetric_difference(given, sort=False)
    raise ModelError(
        f"{name} does not have the same {kind} as the first matrix: it has {len(given):,} for "
        f"{len(wanted):,}"
        + f", and only one of the two has {listing(map(str, odd), 3)}" * bool(len(odd))
        + f". Keep the {kind} that all have, each once."
    )
