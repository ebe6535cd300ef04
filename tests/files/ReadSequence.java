import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapred.FileSplit;
import org.apache.hadoop.mapred.SequenceFileRecordReader;

/** Prints the SequenceFiles that match a glob, read in small splits as a job's tasks would read them. */
public class ReadSequence {
    private static final int SPLIT_BYTES = 150_000;

    public static void main(String[] arguments) throws Exception {
        Configuration settings = new Configuration();
        Path glob = new Path(arguments[0]);
        PrintStream out = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        Text key = new Text();
        Text value = new Text();
        for (FileStatus file : glob.getFileSystem(settings).globStatus(glob)) {
            for (long start = 0; start < file.getLen(); start += SPLIT_BYTES) {
                FileSplit split = new FileSplit(file.getPath(), start, SPLIT_BYTES, new String[0]);
                try (var reader = new SequenceFileRecordReader<Text, Text>(settings, split)) {
                    while (reader.next(key, value)) {
                        out.println(key + "\t" + value);
                    }
                }
            }
        }
    }
}
