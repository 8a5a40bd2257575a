"""What a grid and a study are: checked data, with no protobuf and no solver."""
