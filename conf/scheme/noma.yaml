name: noma
link: sinr  # sinr, threshold
order: optimal  # optimal, adaptive, or a list such as [2,1]
