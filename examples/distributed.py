"""One mixture, fitted to shards that stay on their own ranks.

Run it as: torchrun --nproc-per-node 2 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

import torchdhem as dh

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
if on_gpus:
    torch.cuda.set_device(device)  # NCCL sends Python objects through the current device
dist.init_process_group("nccl" if on_gpus else "gloo")
rank = dist.get_rank()

# A real program reads its shard from disk. These differ in size, and each lacks a cluster.
weights = torch.ones(3).index_fill(0, torch.tensor(rank % 3), 0) / 2
truth = dh.GaussianMixture(3, 2).assign(weights=weights, means=[[0, 0], [6, 0], [12, 6]])
shard = truth.sample(10_000 * (rank + 1), torch.Generator().manual_seed(rank)).float()

model = dh.GaussianMixture(3, 2).to(device)
result = dh.fit(model, shard, process_group=dist.group.WORLD)
if rank == 0:
    print(result.summary())
    for mean in sorted(model.means.tolist()):
        print("found a cluster at {:.2f}, {:.2f}".format(*mean))
dist.destroy_process_group()
