"""Read and write pandapower nets. Each module here imports pandapower, which takes seconds."""
