# Does a gene's course differ by diet? Prints DESeq2's seconds, and the genes at 5% false discoveries.
# Usage: Rscript deseq2.R counts.csv samples.csv
suppressPackageStartupMessages(library(DESeq2))
paths <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(paths[1], row.names = 1, check.names = FALSE))
samples <- read.csv(paths[2], row.names = 1, colClasses = "factor")[colnames(counts), ]
spent <- system.time({
  data <- DESeqDataSetFromMatrix(counts, samples, design = ~ hour * diet)
  tested <- results(DESeq(data, test = "LRT", reduced = ~hour, quiet = TRUE), alpha = 0.05)
})
cat(spent[["user.self"]] + spent[["sys.self"]], sum(tested$padj < 0.05, na.rm = TRUE), "\n")
