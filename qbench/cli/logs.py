def fit(): pass
def replay(): pass
