"""The GPUs that are compiled for."""

from typing import NamedTuple

from experiments.gpu.costs import Cost


class Card(NamedTuple):
    """A model of GPU."""

    name: str
    float64: float  # peak operations a second
    float32: float
    bandwidth: int  # bytes a second
    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # of one multiprocessor
    gigahertz: float
    shared_kib: int  # of one multiprocessor
    block_shared_kib: int  # the most that one block may ask for
    cache_mib: int
    memory_gib: int

    def seconds_at_peak(self, cost: Cost) -> float:
        """A launch's arithmetic and its traffic overlap, so it takes the longer of the two."""
        arithmetic = cost.float64 / self.float64 + cost.float32 / self.float32
        return max(arithmetic, cost.bytes / self.bandwidth)

    def target(self) -> str:
        """The card as XLA's GpuTargetConfigProto, in text form."""
        major, minor = self.capability
        return f"""
            platform_name: "CUDA"
            device_description_str: "{self.name}"
            dnn_version_info {{ major: 9 }}
            runtime_version {{ major: 13 }}
            gpu_device_info {{
                cuda_compute_capability {{ major: {major} minor: {minor} }}
                core_count: {self.multiprocessors}
                fpus_per_core: 64
                clock_rate_ghz: {self.gigahertz}
                threads_per_warp: 32
                threads_per_block_limit: 1024
                threads_per_core_limit: {self.threads}
                block_dim_limit_x: {2**31 - 1}
                block_dim_limit_y: 65535
                block_dim_limit_z: 65535
                registers_per_block_limit: 65536
                registers_per_core_limit: 65536
                shared_memory_per_block: {48 * 2**10}
                shared_memory_per_block_optin: {self.block_shared_kib * 2**10}
                shared_memory_per_core: {self.shared_kib * 2**10}
                l2_cache_size: {self.cache_mib * 2**20}
                device_memory_size: {self.memory_gib * 2**30}
                memory_bandwidth: {self.bandwidth}
            }}"""


A100 = Card(
    name="A100",
    float64=9.7e12,
    float32=19.5e12,
    bandwidth=1555 * 10**9,
    capability=(8, 0),
    multiprocessors=108,
    threads=2048,
    gigahertz=1.41,
    shared_kib=164,
    block_shared_kib=163,
    cache_mib=40,
    memory_gib=40,
)
T4 = Card(
    name="T4",
    float64=0.25e12,
    float32=8.1e12,
    bandwidth=320 * 10**9,
    capability=(7, 5),
    multiprocessors=40,
    threads=1024,
    gigahertz=1.59,
    shared_kib=64,
    block_shared_kib=64,
    cache_mib=4,
    memory_gib=15,
)
CARDS = {card.name: card for card in (A100, T4)}
