"""Calling the services as a stranger's program would, without our client."""

import grpc
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_status import rpc_status

Health = health_pb2.HealthCheckResponse


def dial(address, tls=None):
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    if tls:
        return grpc.secure_channel(str(address), tls, options)
    return grpc.insecure_channel(str(address), options)


def health(address, service="", tls=None):
    with dial(address, tls) as channel:
        request = health_pb2.HealthCheckRequest(service=service)
        return health_pb2_grpc.HealthStub(channel).Check(request, timeout=30).status


def outcome(channel, path, request=b"", metadata=()):
    """The code, reason and message with which a call of any kind ends."""
    try:
        list(channel.stream_stream(path)(iter([request]), timeout=60, metadata=metadata))
    except grpc.RpcError as error:
        info, status = error_details_pb2.ErrorInfo(), rpc_status.from_call(error)
        for detail in status.details if status else ():
            detail.Unpack(info)
        return error.code().name, info.reason, error.details()
    return "OK", "", ""


def paths(module):
    """Of every method in a generated module."""
    (service,) = module.DESCRIPTOR.services_by_name.values()
    return {method.name: f"/{service.full_name}/{method.name}" for method in service.methods}
