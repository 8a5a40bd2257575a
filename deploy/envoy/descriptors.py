"""Write the contract as the descriptor set that Envoy needs: `python descriptors.py OUT.pb`."""

import sys
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.rpc import error_details_pb2, status_pb2

from varflow_api.v1 import optimizer_pb2, powerflow_pb2


def add(file: Any, files: FileDescriptorSet) -> None:
    """Each file comes after those that it imports."""
    if all(file.name != added.name for added in files.file):
        for imported in file.dependencies:
            add(imported, files)
        file.CopyToProto(files.file.add())


if __name__ == "__main__":
    found = FileDescriptorSet()
    for module in optimizer_pb2, powerflow_pb2, status_pb2, error_details_pb2:
        add(module.DESCRIPTOR, found)
    path = Path(sys.argv[1])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(found.SerializeToString())
