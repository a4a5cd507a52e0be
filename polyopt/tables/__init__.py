"""Tables as people save them: files in, numbers in the model's names and units out."""
