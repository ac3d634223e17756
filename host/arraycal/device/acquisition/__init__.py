"""From a receiver's registers to a fold, which `estimation` judges as it does a recording's."""
