"""Fits 1e9 lazily generated points on a local Dask cluster whose workers have 1 GB each."""

import resource

import dask.array as da
from common import describe_machine, timed
from distributed import Client, LocalCluster
from scipy.special import gamma

from sklph import CF1PhaseType


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main():
    describe_machine()
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        x = da.random.default_rng(0).weibull(2, size=10**9, chunks=5 * 10**6)
        fit, seconds = timed(lambda: CF1PhaseType(random_state=0).fit(x))
        _, generating = timed(lambda: x.sum().compute())
        print(f"fit: {seconds:.1f} s; generating and summing the points: {generating:.1f} s")
        print(f"peak memory of a worker: {max(client.run(peak_megabytes).values())} MB")
        print(f"mean: {fit.distribution_.mean():.6f}; true mean: {gamma(1.5):.6f}")


if __name__ == "__main__":
    main()
