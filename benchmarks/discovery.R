# P-values of DESeq2, edgeR and limma for a difference between groups that is smooth in time.
# Usage: Rscript discovery.R counts.csv samples.csv result.csv
suppressPackageStartupMessages({library(DESeq2); library(edgeR)})
paths <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(paths[1]))
samples <- read.csv(paths[2], row.names = NULL)
rownames(samples) <- colnames(counts)

# A mean for each time, and a level and two spline terms for the difference.
reduced <- model.matrix(~ factor(step), samples)
difference <- samples$group * cbind(1, splines::ns(samples$step, df = 2))
full <- cbind(reduced, difference)
colnames(full) <- paste0("c", seq_len(ncol(full)))
tested <- ncol(reduced) + seq_len(ncol(difference))

run_deseq2 <- function() {
  data <- DESeqDataSetFromMatrix(counts, samples, design = ~1)
  results(DESeq(data, test = "LRT", full = full, reduced = full[, -tested], quiet = TRUE))$pvalue
}
run_edger <- function() {
  data <- estimateDisp(calcNormFactors(DGEList(counts)), full)
  glmQLFTest(glmQLFit(data, full, robust = TRUE), coef = tested)$table$PValue
}
run_limma <- function() {
  fit <- eBayes(lmFit(voom(calcNormFactors(DGEList(counts)), full), full), robust = TRUE)
  topTable(fit, coef = tested, number = Inf, sort.by = "none")$P.Value
}

# A column for each method: its processor seconds, then its p-values.
timed <- function(run) {
  spent <- system.time(p <- run())
  c(spent[["user.self"]] + spent[["sys.self"]], ifelse(is.na(p), 1, p))
}
methods <- list(DESeq2 = run_deseq2, edgeR = run_edger, limma = run_limma)
write.csv(sapply(methods, timed), paths[3], row.names = FALSE)
