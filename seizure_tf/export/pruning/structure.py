"""Which filters and units of a Keras model must be removed together, and the model without them.

Every filter, unit and attention head gets an id. Each tensor carries the ids of its last axis through the
layers, and ids that meet in a sum become one. An id that reaches a layer which needs it becomes `FIXED`.
"""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import keras
import numpy as np
from keras import layers, tree

from seizure_tf.export.graph import Array

FIXED = 0
FACTOR = "_low_rank"
"""Ends the name of the narrow layer that factorization puts before a wide one."""

_CONVOLUTIONS = (layers.Conv1D, layers.Conv2D)
_DEPTHWISE = (layers.DepthwiseConv1D, layers.DepthwiseConv2D)
_SEPARABLE = (layers.SeparableConv1D, layers.SeparableConv2D)
_WEIGHTED = (layers.Dense, *_CONVOLUTIONS, *_DEPTHWISE, *_SEPARABLE)
_RECURRENT = (layers.LSTM, layers.GRU, layers.SimpleRNN)
# Their statistics change a little when channels go, which the recovery makes up for.
_ACROSS_CHANNELS = (layers.LayerNormalization, layers.RMSNormalization)


@dataclass(eq=False)
class Product:
    """A matrix product `[taps, rows, columns]` at each of `n_places`. Rows and columns are arrays of ids."""

    layer: str
    rows: Array
    columns: Array
    n_places: int
    kernel: Any = None
    """The Keras variable. None for a depthwise filter or attention's scores, which only cost time."""
    n_taps: int = 1
    kind: str = "matrix"
    """Or "factorizable", "recurrent" or "depthwise"."""

    def matrix(self, values: Any) -> Array:
        return np.reshape(values, (-1, len(self.rows), len(self.columns)))


@dataclass
class Change:
    """What to do to a model. Products are known by the `id` of their kernel."""

    removed: list[int] = field(default_factory=list)
    kernels: dict[int, Array] = field(default_factory=dict)
    """New values at the old size, in which the kept rows make up for the removed ones."""
    factors: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    """`[rank, columns]` and `[columns, rank]`."""


class Structure:
    """One functional model's `products`, and its `groups`: ids of which any number may be removed."""

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.products: list[Product] = []
        self.unshrinkable: dict[str, str] = {}
        """The layers that keep their own size or their input's, with their types."""
        self._root = np.array([FIXED])
        """For each id, the lowest that it has become one with."""
        self._ids: dict[int, tuple[Any, Array]] = {}
        self._first_call: dict[str, list[Array]] = {}
        self._axes: dict[int, dict[int, Array]] = {}
        self._sizes: dict[str, dict[str, Any]] = defaultdict(dict)
        walked = keras.models.clone_model(model, clone_function=lambda op: op, call_function=self._visit)
        self._fix(*map(self._ids_of, walked.outputs))
        for product in self.products:
            product.rows, product.columns = self._root[product.rows], self._root[product.columns]
        sides = [side for product in self.products for side in (product.rows, product.columns)]
        counts = np.array([np.bincount(side, minlength=len(self._root)) for side in sides], ndmin=2)
        alike = defaultdict(list)
        for unit in np.flatnonzero(counts.any(axis=0)):
            if unit != FIXED:
                alike[counts[:, unit].tobytes()].append(unit)
        self.groups = [np.array(units) for units in alike.values()]

    def _new(self, n: int) -> Array:
        ids = len(self._root) + np.arange(n)
        self._root = np.append(self._root, ids)
        return ids

    def _join(self, a: Array, b: Array) -> None:
        for pair in set(zip(a, b, strict=True)):
            low, high = sorted(self._root[list(pair)])
            self._root[self._root == high] = low

    def _fix(self, *all_ids: Array) -> None:
        for ids in all_ids:
            self._join(ids, np.zeros_like(ids))

    def _ids_of(self, tensor: Any) -> Array:
        known = self._ids.get(id(tensor))
        return known[1] if known else np.full((tensor.shape or (1,))[-1] or 1, FIXED)

    def _visit(self, layer: Any, *args: Any, **kwargs: Any) -> Any:
        results = layer(*args, **kwargs)
        given = [self._ids_of(x) for x in tree.flatten((args, kwargs)) if isinstance(x, keras.KerasTensor)]
        y, n_products = tree.flatten(results)[0], len(self.products)
        is_alone = len(tree.flatten(results)) == 1
        ids = self._through(layer, args, kwargs, given, y) if is_alone and None not in y.shape[1:] else None
        if ids is None:
            has_kernel = any(len(weight.shape) > 1 for weight in getattr(layer, "weights", ()))
            if has_kernel or any(map(np.any, given)):
                self.unshrinkable[layer.name] = type(layer).__name__
            self._fix(*given)
            return results
        self._ids[id(y)] = y, ids
        # A layer that is called again shares its weights, so both calls lose the same units.
        first = self._first_call.setdefault(layer.name, [*given, ids])
        if first[-1] is not ids:
            for product in self.products:
                if product.layer == layer.name and product.kind == "factorizable":
                    product.kind = "matrix"
            for product in self.products[n_products:]:
                product.kernel = None
            if [len(each) for each in first] == [len(each) for each in (*given, ids)]:
                self._join(np.concatenate(first), np.concatenate([*given, ids]))
            else:
                self._fix(*first, *given, ids)
        return results

    def _through(self, layer: Any, args: Any, kwargs: Any, given: list[Array], y: Any) -> Array | None:
        """The ids of the layer's result, or None if it is not understood."""
        inner = layer.layer if type(layer) is layers.TimeDistributed else layer
        kind, n_places, sizes = type(inner), prod(y.shape[1:-1]), self._sizes[layer.name]
        if getattr(inner, "data_format", None) == "channels_first" or getattr(inner, "lora_enabled", False):
            return None
        if kind in _WEIGHTED and getattr(inner, "groups", 1) == 1:
            return self._weighted(layer, inner, given[0], n_places)
        if kind in (*_RECURRENT, layers.Bidirectional) and len(given) == 1 and inner is layer:
            return self._recurrent(layer, given[0], args[0].shape[1])
        if kind is layers.MultiHeadAttention and len(y.shape) == 3 and len(layer.weights) <= 8:
            return self._attention(layer, inspect.signature(layer.call).bind(*args, **kwargs).arguments)
        if kind.__name__ == "Concatenate" and layer.axis % len(y.shape) == len(y.shape) - 1:
            return np.concatenate(given) if sum(map(len, given)) == y.shape[-1] else None
        if kind in (layers.Flatten, layers.Reshape) and y.shape[-1] % len(given[0]) == 0:
            ids = np.tile(given[0], y.shape[-1] // len(given[0]))
            if kind is layers.Reshape:
                sizes["target_shape"] = (*y.shape[1 + (inner is not layer) : -1], ids)
            return ids
        wide = [ids for ids in given if len(ids) == y.shape[-1]]
        if not any(map(np.any, wide)):
            return None
        is_normalization = kind in _ACROSS_CHANNELS and np.size(inner.axis) == 1
        if is_normalization and np.ravel(inner.axis)[0] not in (-1, len(y.shape) - 1 - (inner is not layer)):
            return None
        if not is_normalization and not _is_channelwise(layer, args, kwargs, y.shape[-1]):
            return None
        self._fix(*(ids for ids in given if len(ids) != y.shape[-1]))
        for ids in wide:
            self._join(wide[0], ids)
        for weight in getattr(layer, "weights", ()):
            self._axes[id(weight)] = {-1: wide[0]} if weight.shape[-1:] == y.shape[-1:] else {}
        return wide[0]

    def _product(self, name: str, kernel: Any, rows: Array, columns: Array, n_places: int, kind: str) -> None:
        n_taps = prod(kernel.shape) // (len(rows) * len(columns))
        self.products.append(Product(name, rows, columns, n_places, kernel, n_taps, kind))
        self._axes[id(kernel)] = {-2: rows, -1: columns}

    def _kind_of(self, layer: Any) -> str:
        is_factorized = {layer.name + FACTOR} & {other.name for other in self.model.layers}
        is_plain = type(layer) in (layers.Dense, *_CONVOLUTIONS, *_RECURRENT)
        return "factorizable" if is_plain and not (is_factorized or layer.name.endswith(FACTOR)) else "matrix"

    def _weighted(self, layer: Any, inner: Any, ids: Array, n_places: int) -> Array:
        if isinstance(inner, _DEPTHWISE + _SEPARABLE):
            filters = inner.kernel if isinstance(inner, _DEPTHWISE) else inner.depthwise_kernel
            self._axes[id(filters)], ids = {-2: ids}, ids.repeat(inner.depth_multiplier)
            rows, n_taps = np.array([FIXED]), prod(inner.kernel_size)
            self.products.append(Product(layer.name, rows, ids, n_places, None, n_taps, "depthwise"))
        if not isinstance(inner, _DEPTHWISE):
            kernel = inner.pointwise_kernel if isinstance(inner, _SEPARABLE) else inner.kernel
            rows, ids = ids, self._new(kernel.shape[-1])
            self._product(layer.name, kernel, rows, ids, n_places, self._kind_of(layer))
            self._sizes[layer.name]["units" if isinstance(inner, layers.Dense) else "filters"] = ids
        if inner.use_bias:
            self._axes[id(inner.bias)] = {-1: ids}
        if "softmax" in getattr(inner.activation, "__name__", ""):
            self._fix(ids)
        return ids

    def _recurrent(self, layer: Any, ids: Array, n_steps: int) -> Array | None:
        """Both directions lose the same units, so that they still run as one."""
        ways = [layer.forward_layer, layer.backward_layer] if type(layer) is layers.Bidirectional else [layer]
        if any(type(way) not in _RECURRENT or way.units != ways[0].units for way in ways):
            return None
        units = self._sizes[layer.name]["units"] = self._new(ways[0].units)
        for cell in (way.cell for way in ways):
            gates = np.tile(units, cell.kernel.shape[1] // cell.units)
            self._product(layer.name, cell.kernel, ids, gates, n_steps, self._kind_of(layer))
            self._product(layer.name, cell.recurrent_kernel, units, gates, n_steps, "recurrent")
            if cell.use_bias:
                self._axes[id(cell.bias)] = {-1: gates}
        return np.tile(units, 2 if getattr(layer, "merge_mode", None) == "concat" else 1)

    def _attention(self, layer: Any, arguments: Mapping[str, Any]) -> Array:
        """Its units are its heads."""
        query, value = arguments["query"], arguments["value"]
        key = value if arguments.get("key") is None else arguments["key"]
        heads, ids = self._new(layer.num_heads), self._new(layer.output_dense.kernel.shape[-1])
        for dense, x in ((layer.query_dense, query), (layer.key_dense, key), (layer.value_dense, value)):
            columns = heads.repeat(dense.kernel.shape[-1])
            self._product(layer.name, dense.kernel, self._ids_of(x), columns, x.shape[1], "matrix")
            self._axes |= {id(dense.kernel): {0: self._ids_of(x), 1: heads}, id(dense.bias): {0: heads}}
        dense, n_steps = layer.output_dense, query.shape[1]
        self._product(layer.name, dense.kernel, columns, ids, n_steps, "matrix")
        self._axes |= {id(dense.kernel): {0: heads, 2: ids}, id(dense.bias): {0: ids}}
        self.products.append(Product(layer.name, np.full(key.shape[1], FIXED), columns, 2 * n_steps))
        self._sizes[layer.name] |= {"num_heads": heads, "output_shape": (ids,)}
        return ids

    def changed(self, change: Change) -> keras.Model:
        """A new model. It shares with this one the layers that stay as they are."""
        is_kept = ~np.isin(self._root, change.removed)
        made: dict[str, Any] = {}

        def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
            if layer.name in made or not isinstance(layer, keras.Layer):
                return made.get(layer.name, layer)(*args, **kwargs)
            all_ids = [*self._first_call.get(layer.name, []), *tree.flatten(self._sizes[layer.name])]
            is_whole = all(is_kept[ids].all() for ids in all_ids if np.ndim(ids))
            if is_whole and not any(id(weight) in change.factors for weight in layer.weights):
                return layer(*args, **kwargs)
            sizes = self._sizes[layer.name]
            sizes = tree.map_structure(lambda ids: int(is_kept[ids].sum()) if np.ndim(ids) else ids, sizes)
            values = []
            for weight in layer.weights:
                value = np.reshape(change.kernels.get(id(weight), weight.numpy()), weight.shape)
                axes = dict(self._axes.get(id(weight), {}))
                if id(weight) in change.factors:
                    narrowing, expansion = change.factors[id(weight)]
                    narrow = value.compress(is_kept[axes.pop(-2)], -2) @ narrowing.T
                    gain = np.sqrt(expansion.std() / (narrow.std() or 1))  # one learning rate must suit both
                    args = (_narrow_layer(layer, narrow * gain, args[0]), *args[1:])
                    value = (expansion.T / gain).reshape(*[1] * (value.ndim - 2), *expansion.T.shape)
                    sizes |= {"kernel_size": 1, "strides": 1, "dilation_rate": 1, "padding": "valid"}
                for axis, ids in axes.items():
                    value = value.compress(is_kept[ids], axis)
                values.append(value)
            made[layer.name] = type(layer).from_config(_resized(layer.get_config(), sizes))
            results = made[layer.name](*args, **kwargs)
            made[layer.name].set_weights(values)
            return results

        return keras.models.clone_model(self.model, clone_function=lambda op: op, call_function=call)


def _resized(config: dict[str, Any], sizes: Mapping[str, Any]) -> dict[str, Any]:
    """With these settings, also in the layers that it wraps."""
    config = config | {key: size for key, size in sizes.items() if key in config}
    for key in ("layer", "backward_layer"):
        if isinstance(wrapped := config.get(key), dict) and "config" in wrapped:
            config[key] = wrapped | {"config": _resized(wrapped["config"], sizes), "build_config": None}
    return config


def _narrow_layer(wide: Any, kernel: Array, x: Any) -> Any:
    settings = {"name": wide.name + FACTOR, "use_bias": False, "activation": None}
    if isinstance(wide, _CONVOLUTIONS):
        narrow = type(wide).from_config(wide.get_config() | settings | {"filters": kernel.shape[-1]})
    else:
        narrow = layers.Dense(kernel.shape[-1], **settings)
    y = narrow(x)
    narrow.set_weights([kernel])
    return y


def _is_channelwise(layer: Any, args: Any, kwargs: Any, width: int) -> bool:
    """Whether a copy, given some of the channels and their weights, computes just those channels.

    Trying it covers activations, pooling, sums, `keras.ops` and users' own layers alike.
    """
    rng = np.random.default_rng(0)
    kept = rng.permutation(width)[: max(width - 3, 1)]

    def example(x: Any) -> Any:
        is_tensor = isinstance(x, keras.KerasTensor)
        return keras.ops.cast(rng.uniform(0.1, 1, (2, *x.shape[1:])), x.dtype) if is_tensor else x

    def narrowed(x: Any) -> Any:
        return keras.ops.take(x, kept, -1) if np.shape(x)[-1:] == (width,) else x

    # Constants that a call was given stay as they are in the smaller model, so they do here.
    inputs = tree.map_structure(example, (args, kwargs))
    fewer = tree.map_structure(lambda x, y: y if x is y else narrowed(y), (args, kwargs), inputs)
    try:
        copy = type(layer).from_config(layer.get_config()) if isinstance(layer, keras.Layer) else layer
        run = partial(copy, *fewer[0], **fewer[1])
        if weights := getattr(layer, "weights", None):
            run()
            copy.set_weights([narrowed(weight.numpy()) for weight in weights])
        found, expected = np.asarray(run()), np.asarray(narrowed(layer(*inputs[0], **inputs[1])))
    except Exception:  # whatever the layer's own code makes of other sizes
        return False
    return found.shape == expected.shape and np.allclose(found, expected, 1e-4, 1e-6, equal_nan=True)
