"""Errors as gRPC statuses, with Google's standard details."""

import re

import grpc
from google.protobuf.any_pb2 import Any as AnyMessage
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from varflow_api.errors import ServiceError
from varflow_model.errors import Fault, InputError, VarflowError

DOMAIN = "varflow"
INVALID_INPUT = "INVALID_INPUT"
STUDY_NOT_CACHED = "STUDY_NOT_CACHED"
JOB_NOT_FOUND = "JOB_NOT_FOUND"
JOB_NOT_ENDED = "JOB_NOT_ENDED"
TOO_LARGE = "TOO_LARGE"
# These come with UNAVAILABLE: the same call may succeed later.
OVERLOADED = "OVERLOADED"
QUEUE_FULL = "QUEUE_FULL"
SHUTTING_DOWN = "SHUTTING_DOWN"
STORE_FAILED = "STORE_FAILED"
NO_EVALUATOR = "NO_EVALUATOR"


def to_status(error: InputError | ServiceError) -> grpc.Status:
    """The status with which to abort a call."""
    details = []
    if isinstance(error, InputError):
        code, reason = "INVALID_ARGUMENT", INVALID_INPUT
        request = error_details_pb2.BadRequest()
        for field, problem in error.faults:
            request.field_violations.add(field=_clip(field, 80), description=_clip(problem, 240))
        details.append(request)
    else:
        code, reason = error.code, error.reason
    details.append(error_details_pb2.ErrorInfo(domain=DOMAIN, reason=reason))

    status = status_pb2.Status(code=grpc.StatusCode[code].value[0], message=_clip(str(error), 600))
    for detail in details:
        packed = AnyMessage()
        packed.Pack(detail)
        status.details.append(packed)
    return rpc_status.to_status(status)


def from_rpc_error(error: grpc.RpcError, peer: str) -> VarflowError:
    """The error to raise for a failed call to `peer`, such as "the optimizer at host:1"."""
    code, message = error.code(), error.details() or ""
    info, request = error_details_pb2.ErrorInfo(), error_details_pb2.BadRequest()
    status = rpc_status.from_call(error)  # type: ignore[arg-type]
    for detail in status.details if status else ():
        detail.Unpack(info)
        detail.Unpack(request)

    if request.field_violations:
        first, *others = (Fault(v.field, v.description) for v in request.field_violations)
        return InputError(*first, *others)
    if code is grpc.StatusCode.UNAUTHENTICATED:
        message = f"{peer} refused the call: {message}"
    elif code is grpc.StatusCode.RESOURCE_EXHAUSTED and not info.reason:
        return ServiceError(f"the call is too large for {peer}: {message}", code.name, TOO_LARGE)
    elif not info.reason:
        # The message is gRPC's own, and does not name the peer.
        message = {
            grpc.StatusCode.UNAVAILABLE: f"cannot reach {peer}: {_hint(message)} ({message})",
            grpc.StatusCode.DEADLINE_EXCEEDED: f"{peer} did not answer in time",
            grpc.StatusCode.UNIMPLEMENTED: f"{peer} is another service, or an older version",
        }.get(code, f"{peer} failed: {message}")
    return ServiceError(message, code.name, info.reason)


def _hint(message: str) -> str:
    if "refused" not in message and re.search(
        "handshake|verif|ssl|tls|closed|reset", message, re.I
    ):
        return "is it running, and do both sides have the right TLS settings?"
    return "is it running?"


def _clip(text: str, size: int) -> str:
    """Shorten to `size` bytes: a peer drops trailers of over 8 KiB, and the error with them."""
    data = text.encode(errors="replace")
    return data[:size].decode(errors="ignore") + ("..." if len(data) > size else "")
