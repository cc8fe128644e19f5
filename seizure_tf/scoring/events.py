from seizure_tf.scoring.score import score as score
