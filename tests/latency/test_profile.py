import numpy as np

from seizure_tf.backend import start_tensorflow
from seizure_tf.exported.entries import pack
from seizure_tf.exported.interpreter import open_interpreter
from seizure_tf.latency.profile import profile
from seizure_tf.latency.rewriting import rewired
from tests.exported.tiny_models import Op, linear_graph, linear_weights, schema, write_foreign


def two_running_sums(g, x):
    for _ in range(2):
        x = g.op(Op.CUMSUM, [x, g.constant(1, "int32")], [1, 4096, 1], schema.CumsumOptionsT())
    return x


def test_operators_are_counted_and_placed(tmp_path):
    rows = profile(
        write_foreign(tmp_path / "m.tflite", linear_graph(4096, before=two_running_sums)), 1, "litert"
    )
    assert {(row.operator, row.count, row.in_xnnpack) for row in rows} == {
        ("CUMSUM", 2, False),
        ("RESHAPE", 1, True),
        ("FULLY_CONNECTED", 1, True),
        ("SOFTMAX", 1, True),
    }
    assert [row.total_ms for row in rows] == sorted((row.total_ms for row in rows), reverse=True)
    assert rows[0].total_ms > 0


def test_an_operator_cut_out_computes_what_it_does_in_the_graph():
    model = linear_graph()
    dense = model.subgraphs[0].operators[1]
    alone = open_interpreter(rewired(pack(model), dense.inputs[:1], dense.outputs, [1]), "m")
    x = np.arange(16, dtype=np.float32)[None]
    alone.set_tensor(dense.inputs[0], x)
    alone.invoke()
    np.testing.assert_allclose(alone.get_tensor(dense.outputs[0]), x @ linear_weights().T, atol=1e-6)


def test_a_loop_from_the_stock_converter_counts_as_one_operator(tmp_path):
    start_tensorflow()
    import tensorflow as tf

    @tf.function(input_signature=[tf.TensorSpec([1, 8])], autograph=False)
    def loop(x):
        _, y, _ = tf.while_loop(lambda i, y, x: i < 50, lambda i, y, x: (i + 1, tf.tanh(y + x), x), (0, x, x))
        return tf.matmul(y, tf.constant(linear_weights(8).T))

    converter = tf.lite.TFLiteConverter.from_concrete_functions([loop.get_concrete_function()], tf.Module())
    (tmp_path / "m.tflite").write_bytes(converter.convert())
    rows = profile(tmp_path / "m.tflite", 1, "litert")
    assert [(row.count, row.in_xnnpack) for row in rows if row.operator == "WHILE"] == [(1, False)]
