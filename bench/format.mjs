const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export const formatCount = (count) => threeDigits.format(count);

export const formatRatio = (ratio) => `${ratio.toFixed(2)}x`;

function scale(value, step, units) {
  let power = 0;
  while (power < units.length - 1 && value >= step ** (power + 1)) power++;
  return `${formatCount(value / step ** power)} ${units[power]}`;
}

/** A measured amount, in decimal units. */
export const formatBytes = (bytes) => scale(bytes, 1000, ['B', 'kB', 'MB', 'GB']);

/** A message size, in binary units. */
export const formatSize = (bytes) => scale(bytes, 1024, ['B', 'KiB', 'MiB']);
