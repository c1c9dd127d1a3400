"""`torchtv reconstruct` on a folder: progress and reports."""

from pathlib import Path

from tqdm import tqdm
from typer import Exit, echo

from torchtv.cli.ranks import rank_and_count, wait_for_ranks
from torchtv.cli.reporting import report
from torchtv.files.access import listing
from torchtv.files.arrays import ARRAY_SUFFIXES
from torchtv.files.batch import Reconstruct, plan, run_batch
from torchtv.files.guard import mark_as_input
from torchtv.files.lab import Reader


def reconstruct_folder(
    source: Path,
    output: Path,
    extension: str,
    batch_size: int,
    read: Reader,
    solve: Reconstruct,
    inputs: set[Path],
    own_data: bool,
) -> None:
    files = listing(source, ARRAY_SUFFIXES if own_data else (".npz",))
    files = [file for file in files if file.resolve() not in inputs]
    if not files:
        raise ValueError(
            f"{source} holds only the files that describe A; put the measurements in it"
        )
    for file in files:
        mark_as_input(file)
    output.mkdir(parents=True, exist_ok=True)
    rank, ranks = rank_and_count()
    batches, skipped = plan(files, output, extension, batch_size, rank, ranks)
    total, failed = sum(map(len, batches)), 0
    with tqdm(total=total, unit="file", position=rank, disable=None) as bar:
        for batch in batches:
            for file, error in run_batch(batch, read, solve):
                if error is not None:
                    failed += 1
                    with bar.external_write_mode():
                        report("error", error if str(file) in str(error) else f"{file}: {error}")
                bar.update()
    share = f"rank {rank} of {ranks}: " if ranks > 1 else ""
    echo(
        f"{share}wrote {total - failed} files to {output}; {skipped} were finished, {failed} failed"
    )
    # torchrun kills all ranks when one fails, so each waits for the others before it says so.
    wait_for_ranks()
    if failed:
        raise Exit(1)
