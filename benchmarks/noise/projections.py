"""On random projections, the default beside the call that is told the noise."""

import torchtv
from benchmarks.common import Options, best_times, photograph, print_table, with_noise
from torchtv import operators

SIDE, DECIBELS = 256, (10, 20, 30, 50)


def main(options: Options) -> None:
    A = operators.PartialDCT((SIDE, SIDE), 0.3)

    def row(name: str) -> list[str]:
        x, cells = photograph(SIDE, name), []
        for decibels in DECIBELS:
            sigma = float(A(x).std()) * 10 ** (-decibels / 20)
            f = with_noise(A(x), sigma)
            calls = {
                k: lambda f=f, s=s: torchtv.reconstruct(f, A, noise=s)
                for k, s in (("default", None), ("told", sigma))
            }
            (default, told), times = (
                (torchtv.psnr(call(), x) for call in calls.values()),
                best_times(calls),
            )
            cells.append(f"{default - told:+.1f} dB, {times['default'] / times['told']:.1f}×")
        return [name, *cells]

    names = options.chosen(("camera", "astronaut", "grass", "brick"))
    print_table(["30% of a 256² DCT", *(f"{x} dB" for x in DECIBELS)], map(row, names))
