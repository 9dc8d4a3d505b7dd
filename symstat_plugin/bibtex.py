"""
@article{Zhang2023,
  title = {Averaging Orientations with Molecular Symmetry in Cryo-EM},
  author = {Zhang, Qi and Bao, Chenglong and Lin, Hai and Hu, Mingxu},
  journal = {arXiv:2301.05426},
  year = {2023},
  url = {https://arxiv.org/abs/2301.05426}
}
"""
