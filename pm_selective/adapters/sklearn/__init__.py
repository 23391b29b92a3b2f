"""What the package knows of the objects of scikit-learn, which it imports only when it has one."""
