"""Train on a GPU that is not there: the numbers stay on the CPU, and CUDA's rules are enforced.

A storage that is "on the GPU" has a flag. `_Placement` sets and reports it wherever Python names a
device, and `_Kernels` refuses the operations that CUDA would refuse.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import _allowed_determinism_checks_to_fns

DEVICE = torch.device("cuda", 0)
#: Operations whose indices may be on the CPU.
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
#: Operations besides the pointwise ones that take a 0-d tensor on the CPU for a number.
_TAKE_NUMBERS = (*_INDEXING, "fill_", "masked_fill", "masked_fill_")
#: Operations after which the CPU has to wait for the GPU.
_READS = ("_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors", "_linalg_eigh")


def is_there(tensor):
    with torch._C.DisableTorchFunction():
        return vars(tensor.untyped_storage()).get("pretends", False)


def _flagged(tensor, there):
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage().pretends = there
    return tensor


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Log:
    """`waits` counts reads and blocking copies, by the package's line that caused them."""

    def __init__(self):
        self.operations, self.waits, self.backward_is_there = 0, Counter(), False

    def wait(self):
        frame = sys._getframe()
        while frame and not frame.f_globals.get("__name__", "").startswith("mfot_lightning"):
            frame = frame.f_back
        if frame:
            self.waits[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, there):
        ctx.back = not there
        return _flagged(tensor.clone(), there)

    @staticmethod
    def backward(ctx, gradient):
        return _Transfer.apply(gradient, ctx.back), None


class _Placement(TorchFunctionMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, args, kwargs = getattr(function, "__name__", ""), list(args), dict(kwargs or {})
        first_is_there = bool(args) and torch.is_tensor(args[0]) and is_there(args[0])
        if name == "__get__" and first_is_there:
            answers = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
            if (attribute := getattr(function.__self__, "__name__", "")) in answers:
                return answers[attribute]
        if first_is_there and name in ("numpy", "__array__"):
            raise TypeError("A tensor on the GPU cannot become a NumPy array.")
        if first_is_there and name == "tolist":
            self.log.wait()

        there = {"cpu": False, "new_tensor": first_is_there, "__deepcopy__": first_is_there}.get(
            name
        )
        if name in ("to", "type_as"):
            there = first_is_there
            for i, given in enumerate(args[1:], 1):
                if torch.is_tensor(given):
                    there = is_there(given)
                elif isinstance(given, str | torch.device):
                    there, args[i] = torch.device(given).type == "cuda", "cpu"
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            if there and kwargs.get("generator") is not None:
                raise RuntimeError("A generator on the CPU cannot fill a tensor on the GPU.")

        result = function(*args, **kwargs)
        if there is None or not torch.is_tensor(result) or is_there(result) == there:
            return result
        if name in ("to", "type_as", "cpu", "as_tensor", "tensor", "new_tensor"):
            if not (there and kwargs.get("non_blocking")):
                self.log.wait()
            return _Transfer.apply(result, there)
        return _flagged(result, there)


class _Kernels(TorchDispatchMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def _check(self, operation, name, args, kwargs):
        operands = _tensors(args[0], args[2:]) if name in _INDEXING else _tensors(args, kwargs)
        numbers = torch.Tag.pointwise in operation.tags or name in _TAKE_NUMBERS or "each" in name
        strays = [t for t in operands if not is_there(t) and (t.ndim > 0 or not numbers)]
        if operation._schema.is_mutable:
            strays += [t for t in _tensors(args[0]) if not is_there(t)]
        if strays or kwargs.get("generator") is not None:
            raise RuntimeError(f"{operation} mixes the GPU and the CPU.")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            kwargs, name = kwargs or {}, operation.overloadpacket.__name__
            places = [is_there(tensor) for tensor in _tensors(args, kwargs)]
            if name == "allreduce_" and not all(places):
                raise RuntimeError("NCCL reduces only tensors that are on the GPU.")
            if operation.namespace == "c10d" or name in ("copy_", "set_"):
                return operation(*args, **kwargs)
            # The zeros that a backward formula makes are on the device of its gradient.
            there = any(places) if places else self.log.backward_is_there
            if any(places):
                self._check(operation, name, args, kwargs)
                self.log.operations += 1
                if name in _READS:
                    self.log.wait()
            result = operation(*args, **kwargs)
            for tensor in _tensors(result) if there else ():
                _flagged(tensor, True)
            return result


@contextmanager
def pretend_gpu():
    """Within this, Lightning's CPU strategies train on `DEVICE`. It gives a `Log`."""
    log, run_backward = Log(), torch.autograd._engine_run_backward

    def backward(outputs, *args, **kwargs):
        outer, log.backward_is_there = log.backward_is_there, any(map(is_there, _tensors(outputs)))
        try:
            with _Placement(log):  # which recomputation needs too
                return run_backward(outputs, *args, **kwargs)
        finally:
            log.backward_is_there = outer

    def wrap_for_ddp(strategy, module):
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            return torch.nn.parallel.DistributedDataParallel(module)

    device = property(lambda strategy: DEVICE)
    with ExitStack() as stack:
        for context in (
            patch.object(SingleDeviceStrategy, "root_device", device),
            patch.multiple(
                DDPStrategy,
                root_device=device,
                _setup_model=wrap_for_ddp,
                _get_process_group_backend=lambda strategy: "gloo",
                determine_ddp_device_ids=lambda strategy: None,
            ),
            patch.object(CPUAccelerator, "setup_device"),
            patch.object(torch.autograd, "_engine_run_backward", backward),
            patch.dict(_allowed_determinism_checks_to_fns, default=lambda t: (t.shape, t.dtype)),
            _Placement(log),
            _Kernels(log),
        ):
            stack.enter_context(context)
        yield log
