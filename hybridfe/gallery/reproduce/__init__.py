"""The paper's tables and figures, from runs that are stored one by one."""
