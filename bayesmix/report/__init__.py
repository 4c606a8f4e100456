def report(*results, path):
    raise NotImplementedError
