"""The models, by name."""

from functools import cache

from seizure_tf.discovery import specs_in
from seizure_tf.errors import unknown_choice
from seizure_tf.models.spec import ModelSpec

DEFAULT_MODEL = "edge-cnn"


@cache
def all_models() -> dict[str, ModelSpec]:
    """List the registered models. It needs no TensorFlow.

    Returns
    -------
    dict of ModelSpec
        By name, the default first.

    Examples
    --------
    >>> from seizure_tf import all_models
    >>> next(iter(all_models()))
    'edge-cnn'
    """
    specs = specs_in("seizure_tf.models")
    return {DEFAULT_MODEL: specs[DEFAULT_MODEL]} | specs


def get_model(name: str) -> ModelSpec:
    """Look up a registered model.

    Parameters
    ----------
    name : str
        A name from `all_models()`.

    Returns
    -------
    ModelSpec
        Its builder, input and hyperparameters.

    Examples
    --------
    >>> from seizure_tf import get_model
    >>> get_model("scalp-cnn").sfreq, get_model("scalp-cnn").n_times
    (64.0, 512)
    """
    if name not in all_models():
        raise unknown_choice("model", name, all_models())
    return all_models()[name]
