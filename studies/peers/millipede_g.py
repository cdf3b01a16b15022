"""Times millipede under a g-prior. Usage: TABLE.npy STEPS SEED OUT.npy, where the response is the last column."""

import sys
import time

import numpy as np
import pandas as pd
import torch
from millipede import NormalLikelihoodVariableSelector

if __name__ == "__main__":
    torch.set_num_threads(1)
    table, steps, seed = np.load(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    data, start = pd.DataFrame(table - table.mean(axis=0)).add_prefix("x"), time.process_time()
    selector = NormalLikelihoodVariableSelector(data, data.columns[-1], S=(1.0, 1.0), prior="gprior", c=len(data))
    selector.run(T=steps - steps // 10, T_burnin=steps // 10, verbosity=None, seed=seed)
    np.save(sys.argv[4], np.append(selector.pip.to_numpy(), time.process_time() - start))
