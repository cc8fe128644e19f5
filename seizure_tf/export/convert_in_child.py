"""Converting in a process of its own: the converter can crash, and the parent needs no TensorFlow."""

from dataclasses import replace

from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.errors import SeizureTfError
from seizure_tf.export.conversion import Converted, Exportable, ExportOptions
from seizure_tf.models.own.contract import adapters_of
from seizure_tf.processes.child import ChildFailedError, call_in_child

# A GPU would put its own kernels into the traced layers, and its arithmetic into Keras's outputs.
_NO_GPUS = {"CUDA_VISIBLE_DEVICES": "-1", "HIP_VISIBLE_DEVICES": "-1"}


def convert_in_child(source: Exportable, options: ExportOptions) -> Converted:
    options = replace(options, out=None, amplifier=None, c_source=options.for_micro)  # these may not pickle
    if source.opens_only_here:
        with native_noise_hidden():
            return convert_run(source, options)
    try:
        return call_in_child(convert_run, source, options, environment=_NO_GPUS)
    except ChildFailedError as cause:
        raise SeizureTfError(
            f"Converting {source.name} failed: {cause}. No file was written. "
            "Run the command again with --verbose to see the converter's log."
        ) from None


def convert_run(source: Exportable, options: ExportOptions) -> Converted:
    start_tensorflow()
    import tensorflow as tf

    from seizure_tf.export.convert import convert
    from seizure_tf.export.streaming import convert_streaming
    from seizure_tf.training.fit import predict

    with tf.device("CPU"):  # for devices that no variable hides, such as Apple's
        model, windows = source.load_model(), source.windows("calibration").x
        if source.record.get("streaming"):
            return convert_streaming(
                model.layers[-1], options.precision, windows, source.windows("validation").x
            )
        (conversion,) = convert(
            model, [options.precision], windows, options.exact, options.int8_tolerance, options.for_micro
        )
        expected = predict(model, source.windows("validation").x)
        return replace(conversion, adapters=adapters_of(model)), expected
